---
# Handlers would forget a restart when a run fails halfway, so the host is asked whether one is due. For the same
# reason, what must follow a restart is first noted on the host.
- name: See whether a restart is due for {{ catchment_name }}
  catchment_state:
    service: "{{ catchment_service }}"
  register: catchment_found

- name: Check the settings as the user of {{ catchment_name }}
  ansible.builtin.command:
    cmd: runuser -u {{ catchment_name }} -- {{ catchment_name }} check --config /etc/catchment/{{ catchment_service }}.toml
    chdir: /
  changed_when: false
  when: catchment_found.is_stale

- name: Wait until the probe's windows are pulled
  ansible.builtin.include_tasks: drain.yml
  when: catchment_found.is_stale and catchment_must_drain

- name: Note what must follow the restart of {{ catchment_name }}
  ansible.builtin.file:
    path: "{{ catchment_notes }}.{{ item }}"
    state: touch
    mode: "0644"
  loop: [withdrawn, unproven]
  when: catchment_found.is_stale and (catchment_is_withdrawn if item == 'withdrawn' else catchment_is_unproven)

- name: Start or restart {{ catchment_name }}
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
      when: catchment_found.is_stale or not catchment_found.is_running or not catchment_found.is_enabled
  # A probe that fails to start must not keep a DNS server out of service.
  always:
    - name: Run the command that comes after a restart  # noqa: command-instead-of-shell
      ansible.builtin.shell: "{{ catchment_after_start }}"
      changed_when: true
      when: catchment_is_withdrawn

    - name: Note that the server is back in service
      ansible.builtin.file:
        path: "{{ catchment_notes }}.withdrawn"
        state: absent
      when: catchment_is_withdrawn

- name: Check the health of {{ catchment_name }}
  catchment_await:
    service: "{{ catchment_service }}"
    state: healthy
    patience_s: "{{ catchment_patience_s | int }}"

- name: Make sure that a reader knows the new release of {{ catchment_name }}
  ansible.builtin.include_role:
    name: catchment_fleet
    tasks_from: introduce
  when:
    - catchment_is_unproven and catchment_wait_for_pulls | bool
    # Draining has seen to it, unless the probe has moved since.
    - not (catchment_found.is_stale and catchment_must_drain and catchment_found.listening == catchment_listen)

- name: Wait until windows are pulled from the new release of {{ catchment_name }}
  catchment_await:
    service: "{{ catchment_service }}"
    state: read
    patience_s: "{{ catchment_patience_s | int }}"
  when: catchment_is_unproven and catchment_wait_for_pulls | bool

- name: Note that the new release is read
  ansible.builtin.file:
    path: "{{ catchment_notes }}.unproven"
    state: absent
  when: catchment_is_unproven
