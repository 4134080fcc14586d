# `fairmesh deploy` runs this on an inventory that it writes. Each host's `request` says what to do there.
- name: All nodes at once
  hosts: together
  gather_facts: false
  tasks: &tasks
    - name: Copy the release
      when: archive is defined
      ansible.builtin.copy:
        src: "{{ archive }}"
        dest: /opt/fairmesh-agent/
        mode: "0644"
        directory_mode: "0755"
    - name: Carry out the request
      fairmesh_node:
        request: "{{ request }}"

- name: One node after another, until one fails
  hosts: in_turn
  gather_facts: false
  serial: 1
  any_errors_fatal: true
  tasks: *tasks
