//! The code blocks of the manual, so that tests run what readers are told to.

const RECIPES: &str = concat!(
    include_str!("../../docs/recipes.md"),
    include_str!("../../docs/staying.md"),
    include_str!("../../docs/appliances.md")
);
const GETTING_STARTED: &str = include_str!("../../docs/getting-started.md");

/// All code blocks of the section with this heading. A test that leaves one out fails here.
#[track_caller]
pub fn recipe<const N: usize>(heading: &str) -> [&'static str; N] {
    blocks(RECIPES, heading)
}

/// As [`recipe`], for a section of Getting started.
#[track_caller]
pub fn getting_started<const N: usize>(heading: &str) -> [&'static str; N] {
    blocks(GETTING_STARTED, heading)
}

#[track_caller]
fn blocks<const N: usize>(page: &'static str, heading: &str) -> [&'static str; N] {
    let section = page.split("\n## ").find(|section| section.lines().next() == Some(heading));
    let fenced = section.expect("the recipe exists").split("```").skip(1).step_by(2);
    let blocks: Vec<_> = fenced.filter_map(|block| Some(block.split_once('\n')?.1)).collect();
    let count = blocks.len();
    let Ok(blocks) = blocks.try_into() else {
        panic!("the recipe `{heading}` has {count} code blocks, and its test runs {N}");
    };
    blocks
}
