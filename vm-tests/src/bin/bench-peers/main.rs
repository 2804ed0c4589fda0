//! Compares plug-to-mount time and memory with other automounters, in one run of the guest.
//!
//! `bench-peers [ROUNDS] [CONTENDER…]`. It needs `bench-floor` and `bench-observer` beside it.

mod contenders;
mod measure;

use std::process::ExitCode;

use automount_vm_tests::Build;
use contenders::{ALL, Contender, FLOOR, PRODUCT};

const DEFAULT_ROUNDS: usize = 3;
/// The floor and the product are closer together than the noise of one plug, so they take this many turns in a round.
const CLOSE_TURNS: usize = 8;
const PLUGS_PER_TURN: usize = 4;

struct Row {
    contender: &'static Contender,
    milliseconds: Vec<f64>,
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
            let Row { contender, milliseconds, memory } = &mut rows[row];
            eprintln!("round {round} of {rounds}: {}", contender.name);
            guest.sh(contender.start);
            measure::warm_up(&guest, contender);
            for _ in 0..PLUGS_PER_TURN {
                milliseconds.push(measure::plug_to_mount(&guest, contender, milliseconds.len()));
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
    let row = |contender| Row { contender, milliseconds: Vec::new(), memory: Vec::new() };
    Some((rounds, chosen.map(row).collect()))
}

fn print_table(rows: &[Row]) {
    let floor = quantile(&rows[0].milliseconds, 0.5);
    println!("| | Median, ms | Quartiles, ms | Time / floor | Anonymous, MiB | PSS, MiB | Plugs |");
    println!("|---|---|---|---|---|---|---|");
    for Row { contender, milliseconds, memory } in rows {
        let (anonymous, proportional): (Vec<f64>, Vec<f64>) =
            memory.iter().map(|sample| (sample.anonymous, sample.proportional)).unzip();
        let [low, median, high] = [0.25, 0.5, 0.75].map(|q| quantile(milliseconds, q));
        println!(
            "| {} | {median:.1} | {low:.1} to {high:.1} | {:.2} | {:.2} | {:.2} | {} |",
            contender.name,
            median / floor,
            quantile(&anonymous, 0.5),
            quantile(&proportional, 0.5),
            milliseconds.len()
        );
    }
}

/// Interpolates between the two nearest samples.
fn quantile(samples: &[f64], fraction: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let position = fraction * (sorted.len() - 1) as f64;
    let (below, above) = (sorted[position.floor() as usize], sorted[position.ceil() as usize]);
    below + (above - below) * position.fract()
}

#[cfg(test)]
mod tests {
    use super::quantile;

    #[test]
    fn quantiles_interpolate_between_unsorted_samples() {
        assert_eq!([0.25, 0.5, 1.0].map(|q| quantile(&[4.0, 1.0, 2.0, 3.0], q)), [1.75, 2.5, 4.0]);
    }
}
