//! Compares plug-to-mount time and memory with other automounters, in one run of the guest.
//!
//! `bench-peers [ROUNDS] [CONTENDER…]`. It needs `bench-floor` and `bench-observer` beside it.

mod contenders;
mod measure;
mod statistics;

use std::process::ExitCode;

use automount_vm_tests::Build;
use contenders::{ALL, Contender, FLOOR, PRODUCT};
use measure::Latency;
use statistics::{interval, median};

const DEFAULT_ROUNDS: usize = 3;
/// The floor and the product take this many turns in a round, one after the other, and the rest take one.
const CLOSE_TURNS: usize = 8;
const PLUGS_PER_TURN: usize = 3;

struct Row {
    contender: &'static Contender,
    plugs: Vec<Latency>,
    memory: Vec<measure::Memory>,
}

fn main() -> ExitCode {
    let Some((rounds, mut rows)) = parse_arguments() else {
        eprintln!("usage: bench-peers [ROUNDS] [{}]...", ALL.map(|c| c.name).join("|"));
        return ExitCode::from(2);
    };
    let guest = measure::prepare();
    if rows.iter().any(|row| row.contender.name == PRODUCT) {
        guest.install(Build::Default);
    }

    let mut idle_switches = None;
    for round in 1..=rounds {
        for (turn, row) in turns(&rows) {
            let Row { contender, plugs, memory } = &mut rows[row];
            eprintln!("round {round} of {rounds}: {}", contender.name);
            guest.sh(contender.start);
            measure::warm_up(&guest, contender);
            for _ in 0..PLUGS_PER_TURN {
                plugs.push(measure::plug_to_mount(&guest, contender, plugs.len()));
            }
            memory.push(measure::memory(&guest, contender));
            if contender.name == PRODUCT && round == rounds && turn == 0 {
                idle_switches = Some(measure::idle_switches(&guest, contender));
            }
            guest.sh(contender.stop);
        }
    }

    print_table(&rows);
    if let Some(switches) = idle_switches {
        println!("\n{PRODUCT}, idle for {:?}: {switches} context switches", measure::IDLE_PERIOD);
    }
    ExitCode::SUCCESS
}

/// One round, as the number of each turn and the row that takes it.
fn turns(rows: &[Row]) -> Vec<(usize, usize)> {
    let is_close = |row: usize| [FLOOR, PRODUCT].contains(&rows[row].contender.name);
    let all = (0..CLOSE_TURNS).flat_map(|turn| (0..rows.len()).map(move |row| (turn, row)));
    all.filter(|(turn, row)| *turn == 0 || is_close(*row)).collect()
}

/// The number of rounds and the chosen contenders, always with the floor first.
fn parse_arguments() -> Option<(usize, Vec<Row>)> {
    let (mut rounds, mut names) = (DEFAULT_ROUNDS, Vec::new());
    for argument in std::env::args().skip(1) {
        match argument.parse() {
            Ok(0) => return None,
            Ok(number) => rounds = number,
            Err(_) => names.push(ALL.iter().find(|c| c.name == argument)?.name),
        }
    }
    let chosen =
        ALL.iter().filter(|c| names.is_empty() || c.name == FLOOR || names.contains(&c.name));
    let row = |contender| Row { contender, plugs: Vec::new(), memory: Vec::new() };
    Some((rounds, chosen.map(row).collect()))
}

type Column = (&'static str, fn(&Latency) -> f64);

const COLUMNS: [Column; 3] = [
    ("From the plug, ms", |plug| plug.from_plug),
    ("From udev's event, ms", |plug| plug.from_event),
    ("Own instructions, millions", |plug| plug.running),
];

fn print_table(rows: &[Row]) {
    let headings = COLUMNS.map(|(heading, _)| heading).join(" | ");
    println!("| | {headings} | Anonymous, MiB | PSS, MiB |\n|---|---|---|---|---|---|");
    for row in rows {
        let cell = |(_, time): Column| {
            let [own, floor] =
                [row, &rows[0]].map(|row| Vec::from_iter(row.plugs.iter().map(time)));
            describe(&own, &floor)
        };
        let times = COLUMNS.map(cell).join(" | ");
        let anonymous = median(row.memory.iter().map(|sample| sample.anonymous));
        let proportional = median(row.memory.iter().map(|sample| sample.proportional));
        println!("| {} | {times} | {anonymous:.2} | {proportional:.2} |", row.contender.name);
    }
}

/// The median, and how many times the floor's that is. Each turn is paired with the floor's turn before it.
fn describe(times: &[f64], floor: &[f64]) -> String {
    let turns = |times: &[f64]| -> Vec<f64> {
        times.chunks(PLUGS_PER_TURN).map(|turn| median(turn.iter().copied())).collect()
    };
    let floors = turns(floor).into_iter().step_by(floor.len() / times.len());
    let ratios: Vec<f64> =
        turns(times).iter().zip(floors).map(|(own, floor)| own / floor).collect();
    let range = interval(ratios.clone()).map(|(low, high)| format!(" ({low:.2} to {high:.2})"));
    let time = median(times.iter().copied());
    format!("{time:.2}; {:.2}×{}", median(ratios), range.unwrap_or_default())
}
