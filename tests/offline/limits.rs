//! Input past a stated limit is refused with little memory, which the kernel enforces here.

use std::path::Path;
use std::process::Command;

use automount_tests::{binary, run};

use crate::Scratch;

#[test]
fn input_past_a_limit_is_refused_within_100_mib() {
    let scratch = Scratch::new();
    let filler = "[[rule]]\nmatch = { uuid = 'a' }\n".repeat(450_000);
    let cases = [
        ("-c", Path::new("/dev/zero").to_owned(), "limit of 16 MiB"),
        ("--from", Path::new("/dev/zero").to_owned(), "limit of 64 MiB"),
        (
            "-c",
            scratch.file("deep-at-the-end", format!("{filler}a = {}", "[".repeat(1_000_000))),
            "limit of 32 levels",
        ),
        ("-c", scratch.file("deep.json", "{\"a\":".repeat(3_000_000)), "limit of 32 levels"),
        (
            "-c",
            scratch.file("regex", r"rule = [{ match.label_regex = '(\w{999}){999}{999}' }]"),
            "limit of 1 MiB",
        ),
    ];
    for (flag, path, limit) in cases {
        let mut limited = Command::new("prlimit");
        limited
            .arg(format!("--data={}", 100 << 20))
            .arg(binary("automountctl"))
            .arg(flag)
            .arg(path);
        run(limited.arg(if flag == "-c" { "check" } else { "list" })).fails(2, &[limit]);
    }
}
