---
# Handlers would forget a restart when a run fails halfway, so the host is asked whether one is due.
- name: See whether a restart is due for {{ catchment_name }}
  ansible.builtin.script: inspect {{ catchment_service }}
  register: catchment_inspection
  changed_when: false
  check_mode: false

- name: Wait until the probe's windows are pulled
  ansible.builtin.include_tasks: drain.yml
  when: catchment_found.is_stale

- name: Start or restart {{ catchment_name }}
  when: catchment_found.is_stale or not catchment_found.is_running or not catchment_found.is_enabled
  block:
    - name: Run the command that comes before a restart  # noqa: command-instead-of-shell
      ansible.builtin.shell: "{{ catchment_before_stop }}"
      changed_when: true
      when: catchment_found.is_stale and catchment_before_stop | default('') != ''

    - name: Have systemd run {{ catchment_name }}
      ansible.builtin.systemd_service:
        name: "{{ catchment_name }}"
        state: "{{ 'restarted' if catchment_found.is_stale else 'started' }}"
        enabled: true
        daemon_reload: true
  # A probe that fails to start must not keep a DNS server out of service.
  always:
    - name: Run the command that comes after a restart  # noqa: command-instead-of-shell
      ansible.builtin.shell: "{{ catchment_after_start }}"
      changed_when: true
      when: catchment_found.is_stale and catchment_after_start | default('') != ''

- name: Check the health of {{ catchment_name }}
  ansible.builtin.script: await {{ catchment_service }} {{ catchment_patience_s | int }} healthy
  changed_when: false

- name: Wait until windows are pulled from the new release of {{ catchment_name }}
  ansible.builtin.script: await {{ catchment_service }} {{ catchment_patience_s | int }} read
  changed_when: false
  when:
    - catchment_found.is_outdated and catchment_found.is_registered
    - catchment_wait_for_pulls | bool
