//! `explain`.

use automount_core::{Explanation, Hook, PlannedRun, When, printable};

use super::style::{self, paint};

fn duration(ms: u64) -> impl std::fmt::Display {
    humantime::format_duration(std::time::Duration::from_millis(ms))
}

fn step(run: &PlannedRun) -> String {
    let what = match (
        run.import.as_ref().map(ToString::to_string).or_else(|| run.command_line()),
        &run.notify,
        &run.error,
    ) {
        (Some(line), ..) => line,
        (_, Some(notification), _) => format!("notify \"{}\"", printable(notification.body())),
        (.., error) => {
            paint(style::BAD, format!("would fail: {}", error.as_deref().unwrap_or_default()))
        }
    };
    let what = run.name.iter().map(|name| format!("{name}: ")).collect::<String>() + &what;
    let statuses: Vec<String> = run.ok_status.iter().map(u8::to_string).collect();
    let conditions = [
        run.if_exists.as_ref().map(|path| format!("if {path} exists")),
        run.user.as_ref().map(|user| format!("as {user}")),
        run.timeout_ms.map(|ms| format!("at most {}", duration(ms))),
        (!statuses.is_empty()).then(|| format!("ok with status {}", statuses.join(" or "))),
        (!run.wait).then(|| "not waited for".into()),
        run.continue_on_error.then(|| "may fail".into()),
    ];
    let variables = run.env.iter().map(|(name, value)| printable(format!("{name}={value}")));
    let conditions: Vec<String> = conditions.into_iter().flatten().chain(variables).collect();
    if conditions.is_empty() {
        what
    } else {
        format!("{what}  {}", paint(style::FAINT, format!("({})", conditions.join(", "))))
    }
}

fn one(explanation: &Explanation) -> String {
    let label = explanation.label.as_ref().map(|label| format!(" \"{label}\"")).unwrap_or_default();
    let mut out = format!(
        "{}{label} ({})\n",
        paint(style::STRONG, super::path(&explanation.device)),
        explanation.class
    );
    let mut line = |key: &str, text: String| out += &format!("  {key:<15} {text}\n");
    for (name, why) in &explanation.passed_over {
        line("not", paint(style::FAINT, format!("{name}: {why}")));
    }
    match &explanation.rule {
        Some(rule) => line("rule", format!("{}: {}", paint(style::GOOD, rule), explanation.reason)),
        None => line("left alone", explanation.reason.clone()),
    }
    let steps = |wanted: fn(Hook) -> bool| {
        let hooks = explanation.steps.iter().filter(move |(hook, _)| wanted(**hook));
        hooks.flat_map(|(hook, runs)| runs.iter().map(|run| (hook.as_str(), step(run))))
    };
    steps(|hook| hook == Hook::OnInsert).for_each(|(hook, text)| line(hook, text));
    if explanation.opens {
        line("open", "unlock or assemble it, and go on with what is inside".into());
    }
    for mount in &explanation.mounts {
        let check = if mount.check { ", after fsck" } else { "" };
        line(
            "mount",
            format!(
                "{} as {} with {}{check}",
                paint(style::GOOD, super::path(&mount.path)),
                mount.fs_type,
                mount.options.join(",")
            ),
        );
        if let Some((uid, gid)) = mount.remap {
            line("remap", format!("its owner's files are shown as those of {uid}:{gid}"));
        }
        mount.notes.iter().for_each(|note| line("", paint(style::WARN, note)));
    }
    explanation.error.iter().for_each(|error| line("would fail", paint(style::BAD, error)));
    steps(|hook| hook == Hook::OnMount).for_each(|(hook, text)| line(hook, text));
    for (key, when) in [("unmount", explanation.unmount_when), ("eject", explanation.eject_when)] {
        match when {
            When::OnSuccess => line(key, "once those have succeeded".into()),
            When::Always => line(key, "once those have ended, even after a failure".into()),
            _ => {}
        }
    }
    steps(|hook| hook == Hook::OnSuccess).for_each(|(hook, text)| line(hook, text));
    if let Some(ms) = explanation.every_ms {
        line("every", format!("{}, while it stays plugged in", duration(ms)));
    }
    steps(|hook| !matches!(hook, Hook::OnInsert | Hook::OnMount | Hook::OnSuccess))
        .for_each(|(hook, text)| line(hook, text));
    out
}

pub fn all(explanations: &[Explanation]) -> String {
    explanations.iter().map(one).collect::<Vec<_>>().join("\n")
}
