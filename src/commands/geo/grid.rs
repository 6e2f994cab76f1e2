//! Places as sorted-set scores, and the cells of the grid that a search has to read.
//!
//! A cell at depth `d` is one of 2^d by 2^d on the map. Its number interleaves the bits of its row and column, so the
//! cells inside it have consecutive numbers. A score is the number of a cell at depth 26. Scores are stored data, so
//! the arithmetic agrees with Redis's to the last bit.

use std::ops::Range;

const DEPTH_MAX: u32 = 26;
const LONGITUDE_MAX: f64 = 180.0;
/// Where the Web Mercator map ends.
const LATITUDE_MAX: f64 = 85.05112878;
const EARTH_RADIUS_METERS: f64 = 6372797.560856;
const HALF_EQUATOR_METERS: f64 = 20037726.37;
const RADIANS_PER_DEGREE: f64 = std::f64::consts::PI / 180.0;

#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_on_the_map(self) -> bool {
        self.longitude.abs() <= LONGITUDE_MAX && self.latitude.abs() <= LATITUDE_MAX
    }

    pub fn score(self) -> f64 {
        Cell::around(self, DEPTH_MAX, LATITUDE_MAX).number() as f64
    }

    /// The middle of the cell that `score` names.
    pub fn from_score(score: f64) -> Self {
        let number = if score < 0.0 { score as i64 as u64 } else { score as u64 };
        let Bounds { west, east, south, north } =
            Cell { row: even_bits(number), column: even_bits(number >> 1), depth: DEPTH_MAX }.bounds();
        Self {
            longitude: ((west + east) / 2.0).clamp(-LONGITUDE_MAX, LONGITUDE_MAX),
            latitude: ((south + north) / 2.0).clamp(-LATITUDE_MAX, LATITUDE_MAX),
        }
    }

    /// The standard geohash, whose map reaches the poles. Its last digit is beyond a score's precision, so is 0.
    pub fn geohash(self) -> [u8; 11] {
        let number = Cell::around(self, DEPTH_MAX, 90.0).number();
        let digit = |index: usize| if index < 10 { (number >> (47 - 5 * index)) as usize % 32 } else { 0 };
        std::array::from_fn(|index| b"0123456789bcdefghjkmnpqrstuvwxyz"[digit(index)])
    }

    /// By the haversine formula.
    pub fn meters_to(self, other: Point) -> f64 {
        let (from, to) = (self.latitude * RADIANS_PER_DEGREE, other.latitude * RADIANS_PER_DEGREE);
        let across = ((other.longitude * RADIANS_PER_DEGREE - self.longitude * RADIANS_PER_DEGREE) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_METERS * (to - from).abs();
        }
        let up = ((to - from) / 2.0).sin();
        // Rounding can take the sine past 1 for points on opposite sides of the earth.
        2.0 * EARTH_RADIUS_METERS * (up * up + from.cos() * to.cos() * across * across).sqrt().min(1.0).asin()
    }

    /// The point on the surface above the mean of `points`.
    pub fn centroid(points: &[Point]) -> Self {
        let (mut x, mut y, mut z) = (0.0, 0.0, 0.0);
        for point in points {
            let (longitude, latitude) = (point.longitude * RADIANS_PER_DEGREE, point.latitude * RADIANS_PER_DEGREE);
            x += latitude.cos() * longitude.cos();
            y += latitude.cos() * longitude.sin();
            z += latitude.sin();
        }
        Self { longitude: y.atan2(x) / RADIANS_PER_DEGREE, latitude: z.atan2(x.hypot(y)) / RADIANS_PER_DEGREE }
    }
}

/// Lengths are in meters.
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
    Polygon { vertices: Vec<Point> },
}

pub struct Area {
    pub center: Point,
    pub shape: Shape,
}

impl Area {
    /// How far `point` is from the center, if it is inside the area.
    pub fn meters_to(&self, point: Point) -> Option<f64> {
        let meters = self.center.meters_to(point);
        let inside = match &self.shape {
            Shape::Circle { radius } => meters <= *radius,
            Shape::Box { width, height } => {
                let corner = Point { longitude: self.center.longitude, latitude: point.latitude };
                corner.meters_to(self.center) <= height / 2.0 && point.meters_to(corner) <= width / 2.0
            }
            Shape::Polygon { vertices } => encloses(vertices, point),
        };
        inside.then_some(meters)
    }

    /// Disjoint ranges of scores that together hold every point of the area, in the order in which Redis reads them.
    pub fn score_ranges(&self) -> Vec<Range<f64>> {
        let (wanted, reach) = self.extent();
        let center = Point { latitude: self.center.latitude.clamp(-LATITUDE_MAX, LATITUDE_MAX), ..self.center };
        let mut cell = Cell::around(center, depth_for(reach, center.latitude), LATITUDE_MAX);
        let falls_short = cell.moved(1, 0).bounds().north < wanted.north
            || cell.moved(-1, 0).bounds().south > wanted.south
            || cell.moved(0, 1).bounds().east < wanted.east
            || cell.moved(0, -1).bounds().west > wanted.west;
        if falls_short && cell.depth > 1 {
            cell = Cell::around(center, cell.depth - 1, LATITUDE_MAX);
        }
        let covered = cell.bounds();
        let mut ranges = Vec::new();
        for (up, right) in [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)] {
            let needless = (up < 0 && covered.south < wanted.south)
                || (up > 0 && covered.north > wanted.north)
                || (right < 0 && covered.west < wanted.west)
                || (right > 0 && covered.east > wanted.east);
            let scores = cell.moved(up, right).scores();
            // The four cells at depth 1 are each other's neighbours on both sides.
            if (cell.depth == 1 || !needless) && !ranges.contains(&scores) {
                ranges.push(scores);
            }
        }
        ranges
    }

    /// A rectangle around the area, and the distance from the center to the area's farthest point.
    fn extent(&self) -> (Bounds, f64) {
        let Point { longitude, latitude } = self.center;
        let (half_width, half_height, reach) = match &self.shape {
            Shape::Circle { radius } => (*radius, *radius, *radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0, (width / 2.0).hypot(height / 2.0)),
            Shape::Polygon { vertices } => {
                let (longitudes, latitudes) =
                    (vertices.iter().map(|v| v.longitude), vertices.iter().map(|v| v.latitude));
                let (west, east) = (longitudes.clone().fold(f64::MAX, f64::min), longitudes.fold(f64::MIN, f64::max));
                let (south, north) = (latitudes.clone().fold(f64::MAX, f64::min), latitudes.fold(f64::MIN, f64::max));
                let corners = [(west, south), (west, north), (east, south), (east, north)];
                let reaches = corners.map(|(longitude, latitude)| self.center.meters_to(Point { longitude, latitude }));
                return (Bounds { west, east, south, north }, reaches.into_iter().fold(0.0, f64::max));
            }
        };
        let up = half_height / EARTH_RADIUS_METERS / RADIANS_PER_DEGREE;
        let poleward_edge = if latitude < 0.0 { latitude - up } else { latitude + up };
        let across = half_width / EARTH_RADIUS_METERS / (poleward_edge * RADIANS_PER_DEGREE).cos() / RADIANS_PER_DEGREE;
        (
            Bounds { west: longitude - across, east: longitude + across, south: latitude - up, north: latitude + up },
            reach,
        )
    }
}

/// Whether a line due east from `point` crosses an odd number of the polygon's edges.
fn encloses(vertices: &[Point], point: Point) -> bool {
    let crosses = |(from, to): &(&Point, &Point)| {
        let along = (point.latitude - from.latitude) / (to.latitude - from.latitude);
        (from.latitude > point.latitude) != (to.latitude > point.latitude)
            && point.longitude < from.longitude + along * (to.longitude - from.longitude)
    };
    vertices.iter().zip(vertices.iter().cycle().skip(1)).filter(crosses).count() % 2 == 1
}

/// The depth at which a cell and its neighbours are likely to reach `meters` from any point in the cell.
fn depth_for(meters: f64, latitude: f64) -> u32 {
    if meters == 0.0 {
        return DEPTH_MAX;
    }
    let doublings = std::iter::successors(Some(meters), |meters| Some(meters * 2.0));
    let doublings = doublings.take_while(|&meters| meters < HALF_EQUATOR_METERS).count() as u32;
    // Cells narrow towards the poles.
    let narrowing = u32::from(latitude.abs() > 66.0) + u32::from(latitude.abs() > 80.0);
    doublings.saturating_sub(1 + narrowing).clamp(1, DEPTH_MAX)
}

struct Bounds {
    west: f64,
    east: f64,
    south: f64,
    north: f64,
}

#[derive(Clone, Copy)]
struct Cell {
    row: u32,
    column: u32,
    depth: u32,
}

impl Cell {
    fn around(point: Point, depth: u32, latitude_max: f64) -> Self {
        let index = |degrees: f64, max: f64| ((degrees + max) / (2.0 * max) * f64::from(1 << depth)) as u32;
        Self { row: index(point.latitude, latitude_max), column: index(point.longitude, LONGITUDE_MAX), depth }
    }

    fn number(self) -> u64 {
        spread(self.row) | spread(self.column) << 1
    }

    fn scores(self) -> Range<f64> {
        let shift = 2 * (DEPTH_MAX - self.depth);
        (self.number() << shift) as f64..((self.number() + 1) << shift) as f64
    }

    fn bounds(self) -> Bounds {
        let edge = |index: f64, max: f64| -max + index / f64::from(1 << self.depth) * (2.0 * max);
        let (row, column) = (f64::from(self.row), f64::from(self.column));
        Bounds {
            west: edge(column, LONGITUDE_MAX),
            east: edge(column + 1.0, LONGITUDE_MAX),
            south: edge(row, LATITUDE_MAX),
            north: edge(row + 1.0, LATITUDE_MAX),
        }
    }

    /// A neighbour, wrapping around the edges of the map.
    fn moved(self, up: i32, right: i32) -> Self {
        let step =
            |index: u32, by: i32| if by == 0 { index } else { index.wrapping_add_signed(by) % (1 << self.depth) };
        Self { row: step(self.row, up), column: step(self.column, right), depth: self.depth }
    }
}

/// Masks that keep alternate runs of 1, 2, 4, 8, 16 and 32 bits.
const ALTERNATE_RUNS: [u64; 6] =
    [u64::MAX / 3, u64::MAX / 5, u64::MAX / 17, u64::MAX / 257, u64::MAX / 65537, u32::MAX as u64];

/// Moves bit n to bit 2n.
fn spread(bits: u32) -> u64 {
    (0..5).rev().fold(bits.into(), |bits, step| (bits | bits << (1 << step)) & ALTERNATE_RUNS[step])
}

/// Moves bit 2n to bit n.
fn even_bits(bits: u64) -> u32 {
    (0..5).fold(bits & ALTERNATE_RUNS[0], |bits, step| (bits | bits >> (1 << step)) & ALTERNATE_RUNS[step + 1]) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_and_geohashes_are_those_of_redis() {
        let palermo = Point { longitude: 13.361389, latitude: 38.115556 };
        assert_eq!(palermo.score(), 3479099956230698.0);
        assert_eq!(&Point::from_score(palermo.score()).geohash(), b"sqc8b49rny0");
    }

    #[test]
    fn the_far_side_of_the_earth_has_a_distance() {
        let here = Point { longitude: -89.99999731779099, latitude: -57.30354003723076 };
        let there = Point::from_score(Point { longitude: 90.00000268220901, latitude: 57.30354005079823 }.score());
        assert!((here.meters_to(there) - std::f64::consts::PI * EARTH_RADIUS_METERS).abs() < 1.0);
    }

    #[test]
    fn the_ranges_hold_every_point_of_a_circle_once() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut inside = 0;
        for _ in 0..2000 {
            let center = Point { longitude: rng.f64() * 358.0 - 179.0, latitude: rng.f64() * 150.0 - 75.0 };
            let degrees = 10f64.powf(-4.0 * rng.f64());
            let area = Area { center, shape: Shape::Circle { radius: degrees * 100_000.0 } };
            let mut near = |middle: f64| middle + (rng.f64() * 2.0 - 1.0) * degrees;
            let score = Point { longitude: near(center.longitude), latitude: near(center.latitude) }.score();
            if area.meters_to(Point::from_score(score)).is_some() {
                assert_eq!(area.score_ranges().iter().filter(|range| range.contains(&score)).count(), 1);
                inside += 1;
            }
        }
        assert!(inside > 1000);
    }
}
