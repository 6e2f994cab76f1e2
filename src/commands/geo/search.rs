//! Finding the places within an area: `GEOSEARCH` and the older `GEORADIUS` family.

use super::grid::{Area, Point, Shape};
use super::{parse_point, parse_unit, write_distance, write_point};
use crate::commands::batches::replicate_in_batches;
use crate::commands::prelude::*;
use crate::resp::number::{float_text, parse_float, parse_integer};
use crate::store::SortedSet;
use crate::store::sorted_set::Scored;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Search,
    AroundPoint,
    AroundMember,
}

/// The keys of a `GEORADIUS` command whose options start at `OPTIONS`.
pub(super) fn keys_of_radius<const OPTIONS: usize>(args: &[&[u8]], found: &mut Vec<(usize, KeyUse)>) {
    let (mut at, mut destination) = (OPTIONS, None);
    while at + 1 < args.len() {
        if is(args[at], "store") || is(args[at], "storedist") {
            at += 1;
            destination = Some((at, OW | UPDATE));
        }
        at += 1;
    }
    found.push((1, RO | ACCESS));
    found.extend(destination);
}

#[derive(Default)]
struct Query<'a> {
    /// With the keyword that gave it; the other keywords may not follow.
    center: Option<(&'static str, Point)>,
    shape: Option<(&'static str, Shape)>,
    /// In meters.
    unit: f64,
    descending: Option<bool>,
    count: Option<usize>,
    any: bool,
    with_distance: bool,
    with_score: bool,
    with_point: bool,
    destination: Option<&'a [u8]>,
    store_distance: bool,
}

fn length(arg: &[u8], name: &str) -> Outcome<f64> {
    parse_float(arg).ok_or_else(|| format!("ERR need numeric {name}").into())
}

impl<'a> Query<'a> {
    fn parse(command: &'a [&'a [u8]], set: &SortedSet, form: Form, may_store: bool) -> Outcome<Self> {
        let mut query = Query { unit: 1.0, ..Query::default() };
        let mut args = &command[2..];
        match form {
            Form::Search if may_store => (query.destination, args) = (Some(command[1]), &command[3..]),
            Form::Search => {}
            Form::AroundPoint => {
                query.take_point(&mut args)?;
                query.take_circle(&mut args)?;
            }
            // Redis does not look at the radius when there is no key.
            Form::AroundMember if set.is_vacant() => args = &command[5..],
            Form::AroundMember => {
                query.take_member(&mut args, set)?;
                query.take_circle(&mut args)?;
            }
        }
        while let Some(word) = args.split_off_first() {
            query.take_option(word, &mut args, set, form, may_store)?;
        }
        query.check(&lossy(command[0]), form)?;
        Ok(query)
    }

    fn take_option(
        &mut self,
        word: &[u8],
        args: &mut &[&'a [u8]],
        set: &SortedSet,
        form: Form,
        may_store: bool,
    ) -> Outcome {
        let searches = form == Form::Search;
        let (center, shape) = (self.center.as_ref().map(|given| given.0), self.shape.as_ref().map(|given| given.0));
        let sets =
            |keyword, earlier: Option<&str>| searches && is(word, keyword) && earlier.is_none_or(|it| it == keyword);
        match word {
            _ if is(word, "withdist") => self.with_distance = true,
            _ if is(word, "withhash") => self.with_score = true,
            _ if is(word, "withcoord") => self.with_point = true,
            _ if is(word, "any") => self.any = true,
            _ if is(word, "asc") || is(word, "desc") => self.descending = Some(is(word, "desc")),
            _ if is(word, "count") => {
                let count = usize::try_from(integer(take::<1>(args)?[0])?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or("ERR COUNT must be > 0")?);
            }
            _ if may_store && searches && is(word, "storedist") => self.store_distance = true,
            _ if may_store && !searches && (is(word, "store") || is(word, "storedist")) => {
                (self.destination, self.store_distance) = (Some(take::<1>(args)?[0]), is(word, "storedist"));
            }
            _ if sets("frommember", center) => self.take_member(args, set)?,
            _ if sets("fromlonlat", center) => self.take_point(args)?,
            _ if sets("byradius", shape) => self.take_circle(args)?,
            _ if sets("bybox", shape) => self.take_box(args)?,
            _ if sets("bypolygon", shape.or(center)) => self.take_polygon(args)?,
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    fn take_member(&mut self, args: &mut &[&[u8]], set: &SortedSet) -> Outcome {
        let [member] = take(args)?;
        // Without a key there is nothing to find, so any center will do.
        let score = set.score(member).or(set.is_vacant().then_some(0.0));
        self.center =
            Some(("frommember", Point::from_score(score.ok_or("ERR could not decode requested zset member")?)));
        Ok(())
    }

    fn take_point(&mut self, args: &mut &[&[u8]]) -> Outcome {
        let [longitude, latitude] = take(args)?;
        self.center = Some(("fromlonlat", parse_point(longitude, latitude)?));
        Ok(())
    }

    fn take_circle(&mut self, args: &mut &[&[u8]]) -> Outcome {
        let [radius, unit] = take(args)?;
        let radius = length(radius, "radius")?;
        if radius < 0.0 {
            return Err("ERR radius cannot be negative".into());
        }
        self.unit = parse_unit(unit)?;
        self.shape = Some(("byradius", Shape::Circle { radius: radius * self.unit }));
        Ok(())
    }

    fn take_box(&mut self, args: &mut &[&[u8]]) -> Outcome {
        let [width, height, unit] = take(args)?;
        let (width, height) = (length(width, "width")?, length(height, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err("ERR height or width cannot be negative".into());
        }
        self.unit = parse_unit(unit)?;
        self.shape = Some(("bybox", Shape::Box { width: width * self.unit, height: height * self.unit }));
        Ok(())
    }

    fn take_polygon(&mut self, args: &mut &[&[u8]]) -> Outcome {
        let count = parse_integer(take::<1>(args)?[0]).ok_or("ERR invalid number of vertices")?;
        let coordinates =
            usize::try_from(count).ok().filter(|&count| count >= 3).and_then(|count| args.split_off(..2 * count));
        let pairs = coordinates.ok_or("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices")?.as_chunks().0;
        let vertices = pairs.iter().map(|[longitude, latitude]| parse_point(longitude, latitude));
        let vertices = vertices.collect::<Outcome<Vec<_>>>()?;
        self.center = Some(("bypolygon", Point::centroid(&vertices)));
        self.shape = Some(("bypolygon", Shape::Polygon { vertices }));
        Ok(())
    }

    fn check(&self, command: &str, form: Form) -> Outcome {
        let complaint = if self.destination.is_some() && self.extras() > 0 {
            let storing = if form == Form::Search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            format!("{storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
        } else if form == Form::Search && self.center.is_none() {
            format!("exactly one of FROMMEMBER or FROMLONLAT can be specified for {command}")
        } else if form == Form::Search && self.shape.is_none() {
            format!("exactly one of BYRADIUS and BYBOX can be specified for {command}")
        } else if self.any && self.count.is_none() {
            "the ANY argument requires COUNT argument".to_owned()
        } else {
            return Ok(());
        };
        Err(format!("ERR {complaint}").into())
    }

    /// How many facts go with each member in the reply.
    fn extras(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_score) + usize::from(self.with_point)
    }

    /// The places in `area`, each with its distance from the center in the query's unit.
    fn run<'s>(&self, area: &Area, set: &'s SortedSet) -> Vec<(Scored<'s>, f64)> {
        let rank = |score: f64| set.partition_point(|pair| pair.score < score);
        let nearby = area.score_ranges().into_iter().flat_map(|scores| set.range(rank(scores.start)..rank(scores.end)));
        let inside = nearby.filter_map(|pair| Some((pair, area.meters_to(Point::from_score(pair.score))? / self.unit)));
        let count = self.count.unwrap_or(usize::MAX);
        let mut places: Vec<_> = inside.take(if self.any { count } else { usize::MAX }).collect();
        match self.descending.or((self.count.is_some() && !self.any).then_some(false)) {
            Some(false) => places.sort_by(|a, b| a.1.total_cmp(&b.1)),
            Some(true) => places.sort_by(|a, b| b.1.total_cmp(&a.1)),
            None => {}
        }
        places.truncate(count);
        places
    }

    fn reply(&self, out: &mut Reply, places: &[(Scored<'_>, f64)]) {
        out.array(places.len());
        for (pair, distance) in places {
            if self.extras() > 0 {
                out.array(1 + self.extras());
            }
            out.bulk(pair.member);
            if self.with_distance {
                write_distance(out, *distance);
            }
            if self.with_score {
                out.integer(pair.score as i64);
            }
            if self.with_point {
                write_point(out, Point::from_score(pair.score));
            }
        }
    }
}

fn take<'a, const N: usize>(args: &mut &[&'a [u8]]) -> Outcome<[&'a [u8]; N]> {
    let (taken, rest) = args.split_first_chunk().ok_or(Error::SYNTAX)?;
    *args = rest;
    Ok(*taken)
}

pub(super) fn search(call: &mut Call<'_>, form: Form, may_store: bool) -> Outcome {
    let set = call.read_or_empty::<SortedSet>(call.args[if form == Form::Search && may_store { 2 } else { 1 }])?;
    let mut query = Query::parse(call.args, &set, form, may_store)?;
    let area = query.center.zip(query.shape.take()).map(|((_, center), (_, shape))| Area { center, shape });
    let places = area.as_ref().map(|area| query.run(area, &set)).unwrap_or_default();
    let Some(destination) = query.destination else {
        query.reply(call.out, &places);
        return Ok(());
    };
    let rescore = |(pair, score)| if query.store_distance { Scored { score, ..pair } } else { pair };
    let result: SortedSet = places.into_iter().map(rescore).collect();
    drop(set);
    // Redis knows no polygons, and picks other places than we might among those at one distance.
    let is_polygon = matches!(area, Some(Area { shape: Shape::Polygon { .. }, .. }));
    if is_polygon || (query.count == Some(result.len()) && !query.any) {
        call.replicate(&[b"DEL", destination]);
        let words: Vec<_> = result.iter().flat_map(|pair| [float_text(pair.score), pair.member.to_vec()]).collect();
        replicate_in_batches(call, b"ZADD", destination, &words);
    }
    call.out.integer(result.len());
    let event = if form == Form::Search { "geosearchstore" } else { "georadiusstore" };
    call.store(destination, result, EventClass::SortedSet, event);
    Ok(())
}
