//! The binaries on real loop devices, each test in a mount namespace of its own.

mod apply;
mod by_hand;
mod checks;
mod configs;
mod containers;
mod daemon;
mod endurance;
mod faults;
mod first_minutes;
mod fstab;
mod guarantees;
mod hands_off;
mod import;
mod import_cuts;
mod import_step;
mod jobs;
mod journals;
mod machines;
mod media;
mod options;
mod release_all;
mod socket;
mod staying;
mod steps;
mod upgrade;
