---
- name: Look at {{ catchment_name }}
  catchment_state:
    service: "{{ catchment_service }}"
  register: catchment_found

- name: Find the package of {{ catchment_name }}
  ansible.builtin.assert:
    that: catchment_packages | length == 1
    fail_msg: >-
      Exactly one file must match {{ catchment_package_pattern }}, but {{ catchment_packages | length }} do.
      Run `make package`, or set catchment_package_folder.
    quiet: true

- name: Install or upgrade {{ catchment_name }}
  ansible.builtin.include_tasks: install.yml
  when: catchment_found.version != catchment_version

- name: Configure and start {{ catchment_name }}
  ansible.builtin.include_tasks: configure.yml
  # A dry run has not installed the program, which has to check the settings.
  when: catchment_found.version != '' or not ansible_check_mode
