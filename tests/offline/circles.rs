//! The library's modules import one way.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use automount_tests::repository;

/// A directory's modules, each with the siblings that it imports from.
type Imports = BTreeMap<String, BTreeSet<String>>;

fn entries(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path()).collect()
}

fn name(path: &Path) -> String {
    path.file_stem().unwrap().to_str().unwrap().to_owned()
}

/// The words of each `use` outside a function or an inline module.
fn uses(file: &Path) -> Vec<Vec<String>> {
    let text = fs::read_to_string(file).unwrap_or_default();
    let words = |statement: &str| {
        let words = statement.split(|c: char| !c.is_alphanumeric() && c != '_');
        words.filter(|word| !matches!(*word, "" | "self")).map(Into::into).collect()
    };
    let starts = ["\nuse ", "\npub use ", "\npub(crate) use ", "\npub(super) use "];
    let rests = starts.into_iter().flat_map(|start| text.split(start).skip(1));
    rests.map(|rest| words(rest.split(';').next().unwrap())).collect()
}

/// What the module at `path` takes from the directory whose path from the crate's root is `parent`.
fn taken(path: &Path, parent: &[String], depth: usize) -> Vec<String> {
    let supers = vec!["super".to_owned(); depth - usize::from(name(path) == "mod")];
    let from_parent = |words: Vec<String>| {
        let rest = words.strip_prefix(parent).or(words.strip_prefix(&supers[..]));
        let rest = rest.filter(|rest| !supers.is_empty() && rest[0] != "super");
        // At the root every module has a `use` of its own, and the further words are its items.
        rest.map(|rest| rest[..if parent.len() == 1 { 1 } else { rest.len() }].to_vec())
    };
    let inner = entries(path).into_iter().filter(|inner| name(inner) != "tests");
    let own = uses(path).into_iter().filter_map(from_parent).flatten();
    own.chain(inner.flat_map(|inner| taken(&inner, parent, depth + 1))).collect()
}

fn circles(directory: &Path, parent: &[String]) -> Vec<String> {
    let mut modules = entries(directory);
    modules.retain(|path| !matches!(name(path).as_str(), "mod" | "lib" | "tests"));
    let exports = uses(&directory.join("mod.rs"));
    let home = |word: String| {
        exports.iter().find(|words| words.contains(&word)).map_or(word, |words| words[0].clone())
    };
    let homes = |path: &PathBuf| taken(path, parent, 1).into_iter().map(home).collect();
    let mut imports: Imports = modules.iter().map(|path| (name(path), homes(path))).collect();
    // `error` and `text` are one layer: an error escapes its text, and parsing text gives an error.
    imports.remove("error");
    // What imports from none that is left, or is imported by none, is in no circle.
    let is_outside = |imports: &Imports, module: &String| {
        let mut others = imports.iter().filter(|(other, _)| *other != module);
        others.clone().all(|(other, _)| !imports[module].contains(other))
            || others.all(|(_, taken)| !taken.contains(module))
    };
    while let Some(module) = imports.keys().find(|module| is_outside(&imports, module)).cloned() {
        imports.remove(&module);
    }
    let here = imports.iter().map(|(module, others)| {
        let others: Vec<_> = others.iter().filter(|other| imports.contains_key(*other)).collect();
        format!("{}::{module} imports {others:?}", parent.join("::"))
    });
    let below = modules.iter().flat_map(|path| circles(path, &[parent, &[name(path)]].concat()));
    here.chain(below).collect()
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let found = circles(&repository().join("automount-core/src"), &["crate".to_owned()]);
    assert!(found.is_empty(), "{found:#?}");
}
