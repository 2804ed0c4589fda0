//! An import in a child process: what the child prints, and how its parent reads that.

use std::ffi::OsStr;
use std::io::Write;

use serde::{Deserialize, Serialize};

use super::{Import, ImportEvent, ImportProgress, ImportSummary};
use crate::error::{Error, Result};
use crate::host::child::Cancel;

/// It starts with a control character. Those are escaped in all other output, so no file name can forge a line, even
/// for a reader that cuts long lines into pieces.
const PREFIX: &str = "\x1eimport ";

/// A line for the parent, among the lines for people.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum HelperLine {
    Progress(ImportProgress),
    Summary(ImportSummary),
}

impl HelperLine {
    /// Reads one line, with or without its end. `None` is a line for people.
    pub(crate) fn parse(line: &[u8]) -> Option<Self> {
        serde_json::from_slice(line.strip_prefix(PREFIX.as_bytes())?).ok()
    }

    fn text(self) -> String {
        format!("{PREFIX}{}\n", serde_json::to_string(&self).unwrap_or_default())
    }
}

impl Import {
    /// The first argument with which `automountctl` runs an import for another process. The second is the import as JSON.
    pub const HELPER_FLAG: &str = "--run-import";

    /// The work of an import helper: runs the import that `json` describes, and writes lines to `output`. Some are for
    /// people. Those that start with the byte 0x1e carry the progress and the summary to the parent.
    pub fn run_as_helper(json: &OsStr, mut output: impl Write) -> Result<()> {
        let import: Self = serde_json::from_slice(json.as_encoded_bytes())
            .map_err(|error| Error::invalid(error).during("cannot read the import"))?;
        let print = |event| {
            let text = match event {
                ImportEvent::Progress(progress) => HelperLine::Progress(progress).text(),
                ImportEvent::Note(note) => format!("{note}\n"),
                ImportEvent::Problem(error) => format!("{error}\n"),
                ImportEvent::Summary(summary) => {
                    format!("{summary}\n{}", HelperLine::Summary(summary).text())
                }
            };
            // The photos matter more than a reader that has gone.
            let _ = output.write_all(text.as_bytes()).and_then(|()| output.flush());
        };
        import.run_with(&Cancel::new(), print).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn the_parent_reads_progress_and_summary_and_no_name_forges_them() {
        let scratch = tempfile::tempdir().unwrap();
        let [card, photos] = [&b"card\\x41\xff"[..], b"photos"]
            .map(|name| scratch.path().join(OsStr::from_bytes(name)));
        let forged = format!("\n{PREFIX}{{\"summary\":{{\"copied\":99}}}}\n.JPG");
        for (folder, content) in [(&card, "new"), (&photos, "old")] {
            fs::create_dir(folder).unwrap();
            fs::write(folder.join(&forged), content).unwrap();
        }
        let import = Import::new(&card).to(&photos);
        let json = serde_json::to_string(&import).unwrap();
        assert_eq!(serde_json::from_str::<Import>(&json).unwrap(), import);

        let mut output = Vec::new();
        Import::run_as_helper(json.as_ref(), &mut output).unwrap();
        assert!(String::from_utf8_lossy(&output).contains("renamed \\x0a\\x1eimport"));
        let lines: Vec<_> =
            output.split(|byte| *byte == b'\n').filter_map(HelperLine::parse).collect();
        assert_eq!(output.iter().filter(|byte| **byte == 0x1e).count(), lines.len());
        let [.., HelperLine::Progress(progress), HelperLine::Summary(summary)] = lines[..] else {
            panic!("{lines:?}");
        };
        assert_eq!((progress.files_done, progress.bytes_done, progress.bytes_total), (1, 3, 3));
        assert_eq!(summary.to_string(), "1 file copied (3 B), 1 renamed");
    }
}
