//! How cost grows from 1,000 devices and rules to 10,000. The sizes take turns, so that a change of load hits both.

use std::error::Error;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Instant;

use automount_benches::{Mix, Tree, config_text, record, scanner};
use automount_core::Config;
use automount_core::internals::Lifecycle;
use nix::sys::resource::{UsageWho, getrusage};

const RUNS: usize = 15;

type Outcome<T> = Result<T, Box<dyn Error>>;

/// Prints the command's milliseconds and peak mebibytes. It runs in a fresh copy of this program, since the kernel
/// reports only the largest child's peak.
fn measure(argv: &[String]) -> Outcome<()> {
    let started = Instant::now();
    let status = Command::new(&argv[0]).args(&argv[1..]).stdout(Stdio::null()).status()?;
    println!(
        "{} {}",
        started.elapsed().as_secs_f64() * 1000.0,
        getrusage(UsageWho::RUSAGE_CHILDREN)?.max_rss() as f64 / 1024.0
    );
    status.success().then_some(()).ok_or_else(|| format!("{argv:?} failed").into())
}

fn measured(argv: &[String]) -> Outcome<Vec<f64>> {
    let output = Command::new(std::env::current_exe()?)
        .arg("measure")
        .args(argv)
        .stderr(Stdio::inherit())
        .output()?;
    output.status.success().then_some(()).ok_or("the measurement failed")?;
    Ok(String::from_utf8(output.stdout)?
        .split_whitespace()
        .map(str::parse)
        .collect::<Result<_, _>>()?)
}

fn median(series: &[f64]) -> f64 {
    *series.to_vec().select_nth_unstable_by(series.len() / 2, f64::total_cmp).1
}

/// The median of each turn's own ratio.
fn ratio(small: &[f64], large: &[f64]) -> f64 {
    median(&small.iter().zip(large).map(|(small, large)| large / small).collect::<Vec<_>>())
}

fn compare(title: &str, mix: Mix, argv: impl Fn(&Path) -> Vec<String>) -> Outcome<()> {
    let mut cases = Vec::new();
    for size in [1_000, 10_000] {
        let tree = Tree::new(size)?;
        std::fs::write(
            tree.path().join("config"),
            config_text(size, mix).replace("on_mount", "eject = true\non_mount"),
        )?;
        std::fs::write(tree.path().join("record"), record(size))?;
        cases.push((tree, [Vec::new(), Vec::new()]));
    }
    for _ in 0..RUNS {
        for (tree, series) in &mut cases {
            series
                .iter_mut()
                .zip(measured(&argv(tree.path()))?)
                .for_each(|(series, figure)| series.push(figure));
        }
    }
    let figures = |column: usize| [0, 1].map(|case| cases[case].1[column].as_slice());
    let (time, memory) = (figures(0), figures(1));
    println!(
        "| {title}, {mix:?} | {:.0} ms | {:.0} ms | {:.1} | {:.1} MiB | {:.1} MiB | {:.1} |",
        median(time[0]),
        median(time[1]),
        ratio(time[0], time[1]),
        median(memory[0]),
        median(memory[1]),
        ratio(memory[0], memory[1])
    );
    Ok(())
}

fn main() -> Outcome<()> {
    let arguments: Vec<String> = std::env::args().collect();
    match arguments.get(1).map(String::as_str) {
        Some("measure") => return measure(&arguments[2..]),
        Some("pipeline") => {
            let tree = Path::new(&arguments[2]);
            let actions = Lifecycle::new(Arc::new(Config::load(tree.join("config"))?))
                .snapshot(&scanner(tree).poll()?);
            return (actions > 0).then_some(()).ok_or_else(|| "nothing matched".into());
        }
        _ => compare_processes(&arguments[0])?,
    }
    Ok(())
}

fn compare_processes(this_program: &str) -> Outcome<()> {
    let ctl = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/release/automountctl");
    println!(
        "| Median of {RUNS} | 1,000 | 10,000 | Ratio | 1,000 | 10,000 | Ratio |\n|---|---|---|---|---|---|---|"
    );
    compare("load, scan, diff and match", Mix::Mixed, |tree| {
        vec![this_program.into(), "pipeline".into(), tree.display().to_string()]
    })?;
    for mix in [Mix::Uuid, Mix::Glob, Mix::Regex] {
        compare("`apply --from`", mix, |tree| {
            vec![
                ctl.into(),
                "apply".into(),
                format!("--config={}/config", tree.display()),
                format!("--from={}/record", tree.display()),
            ]
        })?;
    }
    Ok(())
}
