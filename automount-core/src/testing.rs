//! What the unit tests share.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// The same cases in every run, unless `PROPTEST_RNG_SEED` or `PROPTEST_CASES` asks for others.
pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = cases;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(0x5eed);
    }
    config
}

/// Never empty, and rich in what means something to a shell or in a path.
pub(crate) fn hostile_label() -> impl Strategy<Value = Vec<u8>> {
    const PIECES: [&[u8]; 16] = [
        b"..",
        b"/",
        b".",
        b"-",
        b" ",
        b"\n",
        b"\0",
        b"$(x)",
        b"`",
        b"'",
        b"\"",
        b"\\",
        b"{label}",
        b"\xff",
        b"\xe5\x86\x99",
        b"a",
    ];
    let pieces = prop::collection::vec(prop::sample::select(&PIECES[..]), 1..8)
        .prop_map(|pieces| pieces.concat());
    prop_oneof![pieces, prop::collection::vec(any::<u8>(), 1..300)]
}
