# Devices and rules come from the program. They never pass through `compgen -W`, which would expand them.
_automountctl() {
    local words=() word name i
    # Bash has split --option=value into three words.
    for ((i = 1; i <= COMP_CWORD; i++)); do
        word=${COMP_WORDS[i]}
        if ((i > 1)) && [[ $word == = || ${COMP_WORDS[i - 1]} == = ]]; then
            words[-1]+=$word
        else
            words+=("$word")
        fi
    done
    word=${words[-1]}
    unset 'words[-1]'
    COMPREPLY=()
    if [[ $word != -* ]]; then
        while IFS= read -r name; do
            # A rule's name may hold spaces and quotes.
            [[ $name == *[[:space:]\!-*,:-@\[-^\`\{-~]* ]] && printf -v name %q "$name"
            [[ $name == "$word"* ]] && COMPREPLY+=("$name")
        done < <("$1" --complete "${words[@]}" 2>/dev/null)
    fi
    ((${#COMPREPLY[@]})) || _automountctl_options "$@"
}
