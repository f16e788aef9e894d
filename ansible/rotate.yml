---
# Gives each probe and middleware a new token and certificate. Old and new overlap, so no pull fails.

- name: Rotate the credentials
  ansible.builtin.import_playbook: site.yml
  vars:
    catchment_rotate: true
