# Bash completion for iopsctl.
# shellcheck shell=bash

_iopsctl() {
    # Split the line ourselves: bash would break IDs at their ':' and '@'.
    local line=${COMP_LINE:0:COMP_POINT} words word
    read -ra words <<<"$line"
    [[ $line == *" " ]] && words+=("")
    local typed=${words[-1]}
    local kept=${typed%"${typed##*[:=]}"}
    COMPREPLY=()
    while IFS= read -r word; do
        [[ $typed == *@* && $COMP_WORDBREAKS == *@* ]] && kept=${typed%@*}
        COMPREPLY+=("$(printf '%q' "${word#"$kept"}")")
    done < <("${words[0]}" __complete "${words[@]:1}" 2>/dev/null)
    if ((${#COMPREPLY[@]} == 0)) && "${words[0]}" __completes_files "${words[@]:1}" 2>/dev/null; then
        compopt -o default
    fi
}

complete -F _iopsctl iopsctl
