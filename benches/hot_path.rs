//! Scan, diff and match, apart and together, at three sizes.

use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use automount_benches::{Mix, STAGES, config, devices};
use automount_core::internals::{Command, Lifecycle, match_by_index, match_by_plain_loop};
use automount_core::{Config, Device};
use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};

const SIZES: [usize; 3] = [10, 1_000, 10_000];

fn stages(criterion: &mut Criterion) {
    for (name, prepare) in STAGES {
        let mut group = criterion.benchmark_group(name);
        for size in SIZES {
            // Set up only if it is run, so that a filter saves that time too.
            let mut run = None;
            group.bench_function(BenchmarkId::from_parameter(size), |bencher| {
                bencher.iter(run.get_or_insert_with(|| prepare(size)))
            });
        }
    }
}

fn one_event(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("One plug and unplug");
    let rules = Arc::new(config(10_001, Mix::Mixed));
    let all = devices(10_001);
    let (newcomer, others) = all.split_last().unwrap();
    for size in SIZES {
        let mut lifecycle = Lifecycle::new(rules.clone());
        lifecycle.snapshot(&others[..size]);
        assert!(lifecycle.plug_and_unplug(newcomer) > 0);
        group.bench_function(BenchmarkId::from_parameter(size), |bencher| {
            bencher.iter(|| lifecycle.plug_and_unplug(newcomer))
        });
    }
}

fn matching(criterion: &mut Criterion) {
    type Matcher = fn(&Config, &Device) -> Option<usize>;
    for mix in [Mix::Uuid, Mix::Glob, Mix::Regex] {
        let mut group = criterion.benchmark_group(format!("Match one by {mix:?}"));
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

fn template(criterion: &mut Criterion) {
    let (command, device) = (
        Command::parse("rsync -a {mount_point}/DCIM/ /srv/photos/{label|uuid}/").unwrap(),
        devices(1).remove(0),
    );
    criterion.bench_function("Template", |bencher| {
        bencher.iter(|| command.expand(black_box(&device), Path::new("/media/camera")).unwrap())
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(20).warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(2));
    targets = stages, one_event, matching, template
}
criterion_main!(benches);
