# Devices and rules come from the program. fish quotes what it inserts.
function __fish_automountctl_names
    set -l words (commandline -opc)
    $words[1] --complete $words[2..] 2>/dev/null
end
complete -c automountctl -n 'set -g __fish_automountctl_found (__fish_automountctl_names)' -f -a '$__fish_automountctl_found'
