# shellcheck shell=bash
# Sourced by ansible/check and ansible/try.

# use_ansible CHECKOUT: puts Ansible and its linter on PATH, from a virtual environment under target/.
use_ansible() {
    local venv=$1/target/ansible-venv requirements=$1/ansible/requirements.txt
    if ! cmp --silent "$requirements" "$venv/requirements.txt"; then
        "$1/scripts/install-packages" python3-venv
        python3 -m venv "$venv"
        "$venv/bin/pip" install --quiet --requirement "$requirements"
        cp "$requirements" "$venv/requirements.txt"
    fi
    export PATH=$venv/bin:$PATH ANSIBLE_HOME=$venv/home LC_ALL=C.UTF-8 PYTHONWARNINGS=ignore
}
