---
- name: Install what the health checks need
  ansible.builtin.apt:
    name: [curl, iproute2]
    install_recommends: false
    update_cache: true
    cache_valid_time: 86400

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
