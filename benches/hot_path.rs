//! Scan, diff and match, apart and together, at three sizes.

use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use automount_benches::{Mix, Tree, config, config_text, devices, scanner};
use automount_core::internals::{Command, Lifecycle, match_by_index, match_by_plain_loop};
use automount_core::{Config, Device};
use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};

const SIZES: [usize; 3] = [10, 1_000, 10_000];

fn scan(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("scan");
    for size in SIZES {
        let (tree, rules) = (Tree::new(size).unwrap(), Arc::new(config(size, Mix::Mixed)));
        let mut warm = scanner(tree.path());
        assert_eq!((warm.poll().unwrap().len(), warm.poll().unwrap().len()), (size, 0));
        group.bench_function(BenchmarkId::new("first", size), |bencher| {
            bencher.iter(|| scanner(tree.path()).poll())
        });
        group.bench_function(BenchmarkId::new("unchanged", size), |bencher| {
            bencher.iter(|| warm.poll())
        });
        group.bench_function(BenchmarkId::new("with diff and match", size), |bencher| {
            bencher.iter(|| {
                Lifecycle::new(rules.clone()).snapshot(&scanner(tree.path()).poll().unwrap())
            });
        });
    }
}

fn diff(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("diff");
    let rules = Arc::new(config(10_001, Mix::Mixed));
    let all = devices(10_001);
    let (newcomer, others) = all.split_last().unwrap();
    for size in SIZES {
        let mut lifecycle = Lifecycle::new(rules.clone());
        lifecycle.snapshot(&others[..size]);
        // Equal devices that are not the same objects, as a rescan gives them.
        let again = devices(size);
        assert!(lifecycle.snapshot(&again) == 0 && lifecycle.plug_and_unplug(newcomer) > 0);
        group.bench_function(BenchmarkId::new("unchanged snapshot", size), |bencher| {
            bencher.iter(|| lifecycle.snapshot(&again))
        });
        group.bench_function(BenchmarkId::new("one plug and unplug", size), |bencher| {
            bencher.iter(|| lifecycle.plug_and_unplug(newcomer))
        });
    }
}

fn matching(criterion: &mut Criterion) {
    type Matcher = fn(&Config, &Device) -> Option<usize>;
    for mix in [Mix::Uuid, Mix::Glob, Mix::Regex] {
        let mut group = criterion.benchmark_group(format!("match {mix:?}"));
        for size in SIZES {
            let (rules, devices) = (config(size, mix), devices(size));
            for (name, matcher) in
                [("index", match_by_index as Matcher), ("plain loop", match_by_plain_loop)]
            {
                assert_eq!(matcher(&rules, &devices[size - 1]), Some(size - 1));
                // A prime stride, so that even a short run samples the whole list.
                let mut next = (0..).map(|turn: usize| &devices[turn * 7919 % size]);
                group.bench_function(BenchmarkId::new(name, size), |bencher| {
                    bencher.iter(|| matcher(&rules, next.next().unwrap()))
                });
            }
        }
    }
}

fn load_and_expand(criterion: &mut Criterion) {
    for size in SIZES {
        let text = config_text(size, Mix::Mixed);
        criterion.bench_function(&format!("config load/{size}"), |bencher| {
            bencher.iter(|| Config::parse(&text).unwrap())
        });
    }
    let (command, device) = (
        Command::parse("rsync -a {mount_point}/DCIM/ /srv/photos/{label|uuid}/").unwrap(),
        devices(1).remove(0),
    );
    criterion.bench_function("template", |bencher| {
        bencher.iter(|| command.expand(black_box(&device), Path::new("/media/camera")).unwrap())
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(20).warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(2));
    targets = scan, diff, matching, load_and_expand
}
criterion_main!(benches);
