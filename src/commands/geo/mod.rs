//! The commands on places, which are the members of a sorted set whose scores say where they are.

mod grid;
mod search;

use super::prelude::*;
use super::sorted_set::{AddOptions, add};
use crate::store::SortedSet;
use crate::store::sorted_set::Scored;
use grid::Point;
use search::{Form, keys_of_radius, search};

const READ: Flags = READONLY | GEO;
const GROW: Flags = WRITE | DENY_OOM | GEO;
const FETCH: &[Keys] = &[key(1, RO | ACCESS)];

pub(super) const ROWS: &[Row] = &[
    row("geoadd", -5, GROW, &[key(1, RW | UPDATE)], geoadd),
    row("geopos", -2, READ, FETCH, |call| describe(call, write_point, Reply::null_array)),
    row("geohash", -2, READ, FETCH, |call| describe(call, |out, point| out.bulk(point.geohash()), Reply::null)),
    row("geodist", -4, READ, FETCH, geodist),
    row("geosearch", -7, READ, FETCH, |call| search(call, Form::Search, false)),
    row("geosearchstore", -8, GROW, &[key(1, OW | UPDATE), key(2, RO | ACCESS)], |call| {
        search(call, Form::Search, true)
    }),
    row("georadius", -6, GROW, &[Keys::Search(keys_of_radius::<6>)], |call| search(call, Form::AroundPoint, true)),
    row("georadius_ro", -6, READ, FETCH, |call| search(call, Form::AroundPoint, false)),
    row("georadiusbymember", -5, GROW, &[Keys::Search(keys_of_radius::<5>)], |call| {
        search(call, Form::AroundMember, true)
    }),
    row("georadiusbymember_ro", -5, READ, FETCH, |call| search(call, Form::AroundMember, false)),
];

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Outcome<Point> {
    let (longitude, latitude) = (float(longitude)?, float(latitude)?);
    let point = Some(Point { longitude, latitude }).filter(|point| point.is_on_the_map());
    point.ok_or_else(|| format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into())
}

/// A unit's length in meters.
fn parse_unit(word: &[u8]) -> Outcome<f64> {
    let unit =
        [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)].into_iter().find(|(name, _)| is(word, name));
    Ok(unit.ok_or("ERR unsupported unit provided. please use M, KM, FT, MI")?.1)
}

fn write_point(out: &mut Reply, point: Point) {
    out.array(2);
    for degrees in [point.longitude, point.latitude] {
        let text = format!("{degrees:.17}");
        let text = text.trim_end_matches('0').trim_end_matches('.');
        if out.is_resp3() { out.raw(format!(",{text}\r\n").as_bytes()) } else { out.bulk(text) }
    }
}

fn write_distance(out: &mut Reply, distance: f64) {
    out.bulk(format!("{distance:.4}"));
}

fn geoadd(call: &mut Call<'_>) -> Outcome {
    let mut args = &call.args[2..];
    let options = AddOptions::parse(&mut args, &["nx", "xx", "ch"]);
    let (places @ [_, ..], []) = args.as_chunks() else { return Err(Error::SYNTAX) };
    if options.only_new && options.only_existing {
        return Err(Error::SYNTAX);
    }
    let pairs = places.iter().map(|[longitude, latitude, member]| {
        parse_point(longitude, latitude).map(|point| Scored { score: point.score(), member })
    });
    let pairs = pairs.collect::<Outcome<Vec<_>>>()?;
    add(call, &options, &pairs)?;
    if call.replicates_verbatim() {
        let scores: Vec<String> = pairs.iter().map(|pair| pair.score.to_string()).collect();
        let mut command = [&[&b"ZADD"[..]], &call.args[1..call.args.len() - args.len()]].concat();
        command.extend(scores.iter().zip(&pairs).flat_map(|(score, pair)| [score.as_bytes(), pair.member]));
        call.replicate(&command);
    }
    Ok(())
}

fn describe(call: &mut Call<'_>, present: fn(&mut Reply, Point), absent: fn(&mut Reply)) -> Outcome {
    let set = call.read_or_empty::<SortedSet>(call.args[1])?;
    call.out.array(call.args.len() - 2);
    for member in &call.args[2..] {
        match set.score(member) {
            Some(score) => present(call.out, Point::from_score(score)),
            None => absent(call.out),
        }
    }
    Ok(())
}

fn geodist(call: &mut Call<'_>) -> Outcome {
    let unit = match call.args[4..] {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = call.read_or_empty::<SortedSet>(call.args[1])?;
    match [call.args[2], call.args[3]].map(|member| set.score(member).map(Point::from_score)) {
        [Some(from), Some(to)] => write_distance(call.out, from.meters_to(to) / unit),
        _ => call.out.null(),
    }
    Ok(())
}
