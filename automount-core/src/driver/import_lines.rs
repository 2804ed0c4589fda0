//! Taking an import's lines of progress out of its output.

use std::io::{self, Write};

use crate::import::HelperLine;

const MARK: u8 = 0x1e;
const LONGEST_LINE: usize = 1024;

/// Hands the marked lines to `on_line`, and all else to `rest`.
pub(super) struct ImportLines<'a, F> {
    rest: &'a mut dyn Write,
    on_line: F,
    /// The marked line that is being read.
    line: Option<Vec<u8>>,
}

impl<'a, F: FnMut(HelperLine)> ImportLines<'a, F> {
    pub(super) fn new(rest: &'a mut dyn Write, on_line: F) -> Self {
        Self { rest, on_line, line: None }
    }
}

impl<F: FnMut(HelperLine)> Write for ImportLines<'_, F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            if self.line.is_none() && piece.first() != Some(&MARK) {
                self.rest.write_all(piece)?;
                continue;
            }
            let line = self.line.get_or_insert_default();
            line.extend(piece.iter().take(LONGEST_LINE.saturating_sub(line.len())));
            if let Some(line) = self.line.take_if(|_| piece.ends_with(b"\n")) {
                HelperLine::parse(&line).into_iter().for_each(&mut self.on_line);
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.rest.flush()
    }
}
