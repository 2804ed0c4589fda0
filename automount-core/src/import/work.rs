//! What an import has to hand once it is planned.

use super::listing::Listing;
use super::plan::Plan;
use super::source::Source;
use super::staging::Staging;
use super::tally::Tally;

/// What the stages after the planning work from.
pub(super) struct Work<'a> {
    pub source: &'a Source,
    pub listing: &'a Listing,
    pub plan: &'a Plan,
    /// One for each destination; none in a dry run.
    pub stagings: &'a [Staging<'a>],
    pub tally: &'a Tally<'a>,
}
