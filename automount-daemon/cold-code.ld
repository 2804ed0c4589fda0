/* The kernel maps code 64 KiB at a time, so one function that runs for every drive keeps its neighbours resident.
   This moves what runs only at start-up, or only for some configs, out from between the rest.

   A name is spelled with its length in front, as in a symbol. Something must follow it: a symbol that merely ends with
   a crate's name is a generic function which that crate instantiated first, and which everyone shares. */
SECTIONS {
  .text.rarely : {
    /* Arguments, the config and its errors. */
    *(.text.*12clap_builder[0-9A-Za-z]* .text.*8clap_lex[0-9A-Za-z]*)
    *(.text.*8anstream[0-9A-Za-z]* .text.*7anstyle[0-9A-Za-z]*)
    *(.text.*10automountd4args[0-9A-Za-z]* .text.*4toml[0-9A-Za-z]*)
    *(.text.*11toml_parser[0-9A-Za-z]* .text.*13toml_datetime[0-9A-Za-z]*)
    *(.text.*6winnow[0-9A-Za-z]* .text.*17annotate_snippets[0-9A-Za-z]*)
    *(.text.*6strsim[0-9A-Za-z]* .text.*6config6native[0-9A-Za-z]*)
    *(.text.*6config6legacy[0-9A-Za-z]* .text.*6config10diagnostic[0-9A-Za-z]*)
    *(.text.*6config6locate[0-9A-Za-z]* .text.*8template5guard[0-9A-Za-z]*)
    *(.text.*6driver7builder[0-9A-Za-z]*)
    /* Patterns. */
    *(.text.*5regex[0-9A-Za-z]* .text.*14regex_automata[0-9A-Za-z]*)
    *(.text.*12regex_syntax[0-9A-Za-z]* .text.*12aho_corasick[0-9A-Za-z]*)
    *(.text.*21unicode_normalization[0-9A-Za-z]*)
    /* D-Bus. */
    *(.text.*4zbus[0-9A-Za-z]* .text.*10zbus_utils[0-9A-Za-z]*)
    *(.text.*8zruntime[0-9A-Za-z]* .text.*6zocket[0-9A-Za-z]*)
    *(.text.*7mounter6udisks[0-9A-Za-z]*)
    /* Backtraces. */
    *(.text.*5gimli[0-9A-Za-z]* .text.*9addr2line[0-9A-Za-z]*)
    *(.text.*11miniz_oxide[0-9A-Za-z]* .text.*14rustc_demangle[0-9A-Za-z]*)
    *(.text.*12backtrace_rs[0-9A-Za-z]*)
    /* Requests, and reading JSON. */
    *(.text.*10serde_core2de[0-9A-Za-z]* .text.*10serde_json2de[0-9A-Za-z]*)
    *(.text.*10serde_json4read[0-9A-Za-z]* .text.*10serde_json5value[0-9A-Za-z]*)
    *(.text.*7control6client[0-9A-Za-z]* .text.*7control8protocol[0-9A-Za-z]*)
    /* Steps and tools. */
    *(.text.*14automount_core6runner[0-9A-Za-z]* .text.*4host5tools[0-9A-Za-z]*)
    *(.text.*6system6layers[0-9A-Za-z]* .text.*6system5eject[0-9A-Za-z]*)
    *(.text.*6system4fuse[0-9A-Za-z]*)
  }
} INSERT BEFORE .text;
