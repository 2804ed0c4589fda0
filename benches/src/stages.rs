//! The stages of the hot path, each over a whole fleet with as many rules as devices.

use std::hint::black_box;
use std::sync::Arc;

use automount_core::Config;
use automount_core::internals::{Lifecycle, match_by_index};

use crate::{Mix, Tree, config, config_text, devices, scanner};

/// Does a stage's work once more.
pub type Run = Box<dyn FnMut()>;

/// A name, and how to set the stage up for a fleet of some size.
pub type Stage = (&'static str, fn(usize) -> Run);

pub const STAGES: [Stage; 8] = [
    ("Scan, diff and match", together),
    ("First scan", first_scan),
    ("Scan with nothing changed", unchanged_scan),
    ("Diff of an unchanged snapshot", unchanged_snapshot),
    ("Match all by UUID", |size| match_all(size, Mix::Uuid)),
    ("Match all by glob", |size| match_all(size, Mix::Glob)),
    ("Match all by regex", |size| match_all(size, Mix::Regex)),
    ("Config load", load),
];

fn tree(size: usize) -> Tree {
    Tree::new(size).expect("there is room for the tree")
}

fn together(size: usize) -> Run {
    let (tree, rules) = (tree(size), Arc::new(config(size, Mix::Mixed)));
    Box::new(move || {
        let devices = scanner(tree.path()).poll().expect("the tree can be read");
        assert!(Lifecycle::new(rules.clone()).snapshot(&devices) >= size);
    })
}

fn first_scan(size: usize) -> Run {
    let tree = tree(size);
    Box::new(move || assert!(scanner(tree.path()).poll().is_ok_and(|found| found.len() == size)))
}

fn unchanged_scan(size: usize) -> Run {
    let tree = tree(size);
    let mut warm = scanner(tree.path());
    assert!(warm.poll().is_ok_and(|found| found.len() == size));
    Box::new(move || {
        black_box(&tree);
        assert!(warm.poll().is_ok_and(|changed| changed.is_empty()));
    })
}

/// A rescan hands over the same objects for the devices that have not changed.
fn unchanged_snapshot(size: usize) -> Run {
    let (devices, mut lifecycle) =
        (devices(size), Lifecycle::new(Arc::new(config(size, Mix::Mixed))));
    lifecycle.snapshot(&devices);
    Box::new(move || assert_eq!(lifecycle.snapshot(&devices), 0))
}

fn match_all(size: usize, mix: Mix) -> Run {
    let (devices, rules) = (devices(size), config(size, mix));
    Box::new(move || {
        for (number, device) in devices.iter().enumerate() {
            assert_eq!(match_by_index(&rules, device), Some(number));
        }
    })
}

fn load(size: usize) -> Run {
    let text = config_text(size, Mix::Mixed);
    Box::new(move || assert!(Config::parse(&text).is_ok_and(|read| read.rule_count() == size)))
}
