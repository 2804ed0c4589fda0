# Devices and rules come from the program. compadd quotes what it inserts.
_automountctl() {
    local -a names
    if [[ $PREFIX != -* ]]; then
        names=(${(f)"$(${(Q)words[1]} --complete "${(@Q)words[2,CURRENT-1]}" 2>/dev/null)"})
        compadd -a names && return
    fi
    _automountctl_options "$@"
}
