//! `replistore bucket` between real servers and local object stores, all on loopback and with static keys.

#[path = "../support/mod.rs"]
mod support;

mod bucket;
mod data;

mod failures;
mod round_trip;
mod seeding;
