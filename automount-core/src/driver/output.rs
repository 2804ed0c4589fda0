//! What a step prints: logged line by line, within bounds, with the last lines kept for `status`.

use std::io::{self, Write};
use std::time::Instant;

use crate::text::{excerpt, printable};

const LONGEST_LINE: usize = 1024;
/// Lines that may be logged at once, and the number that is added to those each second.
const BURST: f64 = 1000.0;
const LINES_PER_SECOND: f64 = 20.0;
const KEPT_BYTES: usize = 4096;
const KEPT_LINES: usize = 10;

pub(super) struct StepOutput<'a> {
    label: &'a str,
    on_line: &'a dyn Fn(&str),
    line: Vec<u8>,
    tail: Vec<u8>,
    allowance: f64,
    refilled: Instant,
    dropped_bytes: u64,
}

fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

impl<'a> StepOutput<'a> {
    pub(super) fn new(label: &'a str, on_line: &'a dyn Fn(&str)) -> Self {
        Self {
            label,
            on_line,
            line: Vec::new(),
            tail: Vec::new(),
            allowance: BURST,
            refilled: Instant::now(),
            dropped_bytes: 0,
        }
    }

    fn log_line(&mut self) {
        let line = std::mem::take(&mut self.line);
        if !line.trim_ascii().is_empty() {
            self.allowance -= 1.0;
            let line = shown_line(&line);
            log::info!(target: "automount::step", "{}: {line}", self.label);
            (self.on_line)(&line);
        }
    }

    /// Returns the last lines.
    pub(super) fn finish(mut self) -> Vec<String> {
        self.log_line();
        if self.dropped_bytes > 0 {
            log::warn!(
                "{}: {} bytes of its output were left out of the log",
                self.label,
                self.dropped_bytes
            );
        }
        let lines: Vec<&[u8]> =
            self.tail.split(is_line_end).filter(|line| !line.trim_ascii().is_empty()).collect();
        lines[lines.len().saturating_sub(KEPT_LINES)..]
            .iter()
            .map(|line| excerpt(&shown_line(line), 300).into_owned())
            .collect()
    }
}

fn shown_line(line: &[u8]) -> String {
    printable(
        line.iter().map(|byte| if *byte == b'\t' { b' ' } else { *byte }).collect::<Vec<u8>>(),
    )
}

impl Write for StepOutput<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.tail.extend_from_slice(&bytes[bytes.len().saturating_sub(KEPT_BYTES)..]);
        self.tail.drain(..self.tail.len().saturating_sub(KEPT_BYTES));
        let earned = std::mem::replace(&mut self.refilled, Instant::now()).elapsed().as_secs_f64()
            * LINES_PER_SECOND;
        self.allowance = BURST.min(self.allowance + earned);
        for (index, byte) in bytes.iter().enumerate() {
            if self.allowance < 1.0 {
                if self.dropped_bytes == 0 {
                    log::warn!(
                        "{}: it floods its output; only {LINES_PER_SECOND} lines a second are logged from here on",
                        self.label
                    );
                }
                self.dropped_bytes += (bytes.len() - index) as u64;
                break;
            }
            self.line.extend((!is_line_end(byte)).then_some(*byte));
            if is_line_end(byte) || self.line.len() >= LONGEST_LINE {
                self.log_line();
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
