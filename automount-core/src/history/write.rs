//! Adding a record, and dropping old ones. Usually that is one line and one flush.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::lines::{Entry, Header, Identified, Lines, VERSION};
use super::record::Output;
use super::{OUTPUT, RUNS, RunRecord, last_successes};
use crate::error::{Context, Error, Result};
use crate::report::StepStatus;
use crate::text::{excerpt, shown};

/// A file that has grown by this much is cut back to this much, and to the last successes.
pub(super) const KEPT_BYTES: u64 = 1 << 20;
/// In characters, of an error, a summary or a line of output.
const LONGEST_TEXT: usize = 2000;
/// A run's output is dropped from its last step backwards until it is within this.
const MOST_OUTPUT_BYTES: usize = 64 << 10;

/// Records a run, in place of any earlier record with its id. It is on disk when this returns.
pub(crate) fn append(data_dir: &Path, record: &RunRecord) -> Result<()> {
    let _lock = lock(data_dir)?;
    let (record, output) = split(record);
    let (runs, outputs) = (data_dir.join(RUNS), data_dir.join(OUTPUT));
    Store { path: runs, mode: 0o644, choose: newest_and_last_successes }.add(&record)?;
    if !output.steps.is_empty() {
        Store { path: outputs, mode: 0o600, choose: newest }.add(&output)?;
    }
    Ok(())
}

/// Into what anyone may read and what not, each of a bounded size.
fn split(record: &RunRecord) -> (RunRecord, Output) {
    let shorten = |text: &String| excerpt(text, LONGEST_TEXT).into_owned();
    let mut public = record.clone();
    public.error = record.error.as_ref().map(shorten);
    public.summary = record.summary.as_ref().map(shorten);
    let mut output = Output { id: record.id.clone(), steps: Vec::new() };
    let mut bytes = 0;
    for step in &mut public.steps {
        let lines: Vec<String> = std::mem::take(&mut step.output).iter().map(shorten).collect();
        bytes += lines.iter().map(String::len).sum::<usize>();
        if !lines.is_empty() && bytes <= MOST_OUTPUT_BYTES {
            output.steps.push(StepStatus { output: lines, ..step.clone() });
        }
    }
    (public, output)
}

/// Each call opens the lock anew, so it shuts out other threads as well as other processes.
fn lock(directory: &Path) -> Result<File> {
    let name = shown(directory);
    if !directory.exists() {
        create(directory).cannot(|| format!("create the data directory {name}"))?;
    }
    let meta = directory.metadata().cannot(|| format!("inspect {name}"))?;
    if meta.uid() != nix::unistd::geteuid().as_raw() || meta.mode() & 0o002 != 0 {
        return Err(Error::invalid(format!(
            "the data directory {name} is someone else's or world-writable, so its history could be forged"
        ))
        .with_cure("run as its owner, or name another with --data-dir"));
    }
    // A file that others cannot open, since anyone who can open it can hold its lock.
    let lock = options(0o600).create(true).append(true).open(directory.join("history.lock"));
    lock.and_then(|lock| lock.lock().map(|()| lock))
        .cannot(|| format!("lock the history in {name}"))
}

fn create(directory: &Path) -> io::Result<()> {
    let directory = std::path::absolute(directory)?;
    let missing = directory.ancestors().take_while(|path| !path.exists()).count();
    DirBuilder::new().recursive(true).mode(0o755).create(&directory)?;
    // Whatever the umask, anyone may read the runs.
    fs::set_permissions(&directory, Permissions::from_mode(0o755))?;
    directory
        .ancestors()
        .skip(1)
        .take(missing)
        .try_for_each(|parent| File::open(parent)?.sync_all())
}

fn options(mode: u32) -> fs::OpenOptions {
    let mut options = File::options();
    options.mode(mode).custom_flags(nix::libc::O_NOFOLLOW);
    options
}

/// One of the two files.
struct Store<T> {
    path: PathBuf,
    mode: u32,
    /// The lines that stay when it is cut back.
    choose: fn(&[Entry<T>]) -> Vec<&str>,
}

impl<T: Identified + Serialize> Store<T> {
    fn add(&self, value: &T) -> Result<()> {
        let line = serde_json::to_string(value).map_err(Error::failed)? + "\n";
        if self.is_in_order() != Some(true) {
            self.rewrite()?;
        }
        let write = || {
            let mut file = options(self.mode).append(true).open(&self.path)?;
            let length = file.metadata()?.len();
            // On a full disk, leave no half of a line.
            file.write_all(line.as_bytes()).inspect_err(|_| drop(file.set_len(length)))?;
            file.sync_data()
        };
        write().cannot(|| format!("write {}", shown(&self.path)))
    }

    /// Not if it is of another version, torn, or due to be cut back. `None` if it is missing or has no header.
    fn is_in_order(&self) -> Option<bool> {
        let file = File::open(&self.path).ok()?;
        let (mut start, mut last) = ([0; 128], [0]);
        let (read, length) = (file.read_at(&mut start, 0).ok()?, file.metadata().ok()?.len());
        file.read_exact_at(&mut last, length.checked_sub(1)?).ok()?;
        let first_line = start[..read].split(|byte| *byte == b'\n').next()?;
        let header: Header = serde_json::from_slice(first_line).ok()?;
        let has_room = length < header.kept_bytes.max(KEPT_BYTES).saturating_add(KEPT_BYTES);
        Some(header.version == VERSION && last == *b"\n" && has_room)
    }

    /// Replaces the file with what is readable and is to stay.
    fn rewrite(&self) -> Result<()> {
        let lines = Lines::<T>::read(&self.path)?;
        if !lines.unreadable.is_empty() {
            let aside = self.path.with_extension("damaged");
            set_aside(&lines.unreadable, &aside).cannot(|| format!("write {}", shown(&aside)))?;
            log::warn!(
                "{} was damaged, perhaps by a power cut; what cannot be read is set aside in {}, and the rest is kept",
                shown(&self.path),
                shown(&aside)
            );
        }
        let is_full = self.path.metadata().is_ok_and(|meta| meta.len() >= 2 * KEPT_BYTES);
        let all = || lines.entries.iter().map(|entry| entry.line.as_str()).collect();
        let kept = if is_full { (self.choose)(&lines.entries) } else { all() };
        let body: String = kept.into_iter().flat_map(|line| [line, "\n"]).collect();
        let header =
            Header { version: VERSION, kept_bytes: if is_full { body.len() as u64 } else { 0 } };
        let draft = self.path.with_extension("new");
        let replace = || {
            let mut file =
                options(self.mode).write(true).create(true).truncate(true).open(&draft)?;
            file.set_permissions(Permissions::from_mode(self.mode))?;
            file.write_all((serde_json::to_string(&header)? + "\n").as_bytes())?;
            file.write_all(body.as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, &self.path)?;
            File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()
        };
        replace()
            .inspect_err(|_| drop(fs::remove_file(&draft)))
            .cannot(|| format!("write {}", shown(&self.path)))
    }
}

fn set_aside(unreadable: &[(usize, Vec<u8>)], path: &Path) -> io::Result<()> {
    let mut file = options(0o600).create(true).append(true).open(path)?;
    if file.metadata()?.len() > KEPT_BYTES {
        file.set_len(0)?;
    }
    let bytes: Vec<u8> =
        unreadable.iter().flat_map(|(_, line)| line.iter().chain(b"\n")).copied().collect();
    file.write_all(&bytes)?;
    file.sync_all()
}

fn newest<T>(entries: &[Entry<T>]) -> Vec<&str> {
    let mut bytes = 0;
    let fits = |entry: &&Entry<T>| {
        bytes += entry.line.len() as u64 + 1;
        bytes <= KEPT_BYTES
    };
    let count = entries.iter().rev().take_while(fits).count();
    entries[entries.len() - count..].iter().map(|entry| entry.line.as_str()).collect()
}

fn newest_and_last_successes(entries: &[Entry<RunRecord>]) -> Vec<&str> {
    let newest = newest(entries);
    let records = entries.iter().rev().map(|entry| &entry.value);
    let successes: HashSet<&str> = last_successes(records).map(RunRecord::id).collect();
    let older = entries[..entries.len() - newest.len()].iter();
    let older = older.filter(|entry| successes.contains(entry.value.id()));
    older.map(|entry| entry.line.as_str()).chain(newest).collect()
}
