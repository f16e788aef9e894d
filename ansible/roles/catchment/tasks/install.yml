---
# One dead repository fails this. If a dependency is then out of reach, the installation says so.
- name: Refresh the lists of packages  # noqa: ignore-errors
  ansible.builtin.apt:
    update_cache: true
    update_cache_retries: 1
    cache_valid_time: 86400
  ignore_errors: true

- name: Copy the package of {{ catchment_name }}
  ansible.builtin.copy:
    src: "{{ catchment_packages[0] }}"
    dest: /var/cache/{{ catchment_name }}.deb
    mode: "0644"

- name: Install the package of {{ catchment_name }}
  ansible.builtin.apt:
    deb: /var/cache/{{ catchment_name }}.deb
    allow_downgrade: true
    # The restart comes later, when the settings are checked and the windows pulled.
    policy_rc_d: 101
  when: not ansible_check_mode
