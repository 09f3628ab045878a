//! The layouts. A new one is a row in [`SCHEMES`].

use std::fmt;

use stripefs_wire::block::{BLOCK_BYTES, MAX_REQUEST_ROWS};
use stripefs_wire::map::LayoutSpec;

use crate::Positions;

/// Larger makes fewer requests per byte. Smaller lets smaller files share their check blocks.
pub const DEFAULT_UNIT_BYTES: u64 = 256 << 10;
const MAX_DATA_UNITS: u8 = 16;
const MAX_CHECK_UNITS: u8 = 4;
const MAX_WIDTH: u16 = 32;
/// What a parity layout without numbers takes, however many nodes there are.
const MAX_BARE_DATA_UNITS: usize = 8;

#[derive(Debug)]
struct Scheme {
    /// Stored in inodes, so never changed or reused.
    tag: u8,
    name: &'static str,
    shape: Shape,
    /// The slot of a position in a stripe. It must repeat within `width * (width - 1)` stripes.
    slot: fn(&LayoutSpec, stripe: u64, position: u64) -> u64,
}

#[derive(Clone, Copy, Debug)]
enum Shape {
    /// Each unit is a stripe of its own, with this many copies besides, in a group as wide as can be.
    Copies { extra: u8, width_multiple: u16 },
    /// A stripe fills its group. The user gives the check units unless the scheme does.
    Parity { check_units: Option<u8> },
}

const MIRROR: Shape = Shape::Copies { extra: 1, width_multiple: 1 };

static SCHEMES: [Scheme; 8] = [
    Scheme { tag: 0, name: "raid0", shape: Shape::Copies { extra: 0, width_multiple: 1 }, slot: rotating },
    Scheme { tag: 1, name: "raid1", shape: Shape::Copies { extra: 1, width_multiple: 2 }, slot: paired },
    Scheme {
        tag: 4,
        name: "raid4",
        shape: Shape::Parity { check_units: Some(1) },
        slot: |_, _, position| position,
    },
    Scheme { tag: 5, name: "raid5", shape: Shape::Parity { check_units: Some(1) }, slot: rotating },
    Scheme { tag: 6, name: "raid6", shape: Shape::Parity { check_units: Some(2) }, slot: rotating },
    Scheme { tag: 7, name: "rs", shape: Shape::Parity { check_units: None }, slot: rotating },
    Scheme { tag: 8, name: "chained", shape: MIRROR, slot: rotating },
    Scheme { tag: 9, name: "interleaved", shape: MIRROR, slot: interleaved },
];

/// Data units go round the slots in file order, and each stripe's checks follow its data.
fn rotating(spec: &LayoutSpec, stripe: u64, position: u64) -> u64 {
    (stripe * u64::from(spec.data_units) + position) % u64::from(spec.width)
}

/// Fixed pairs. Their members take turns as the first copy, so that reads use both.
fn paired(spec: &LayoutSpec, stripe: u64, position: u64) -> u64 {
    let pairs = u64::from(spec.width / 2);
    stripe % pairs * 2 + (stripe / pairs + position) % 2
}

/// Each slot's second copies are spread over all the other slots.
fn interleaved(spec: &LayoutSpec, stripe: u64, position: u64) -> u64 {
    let width = u64::from(spec.width);
    (stripe + position * (1 + stripe / width % (width - 1))) % width
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LayoutError {
    #[error(
        "unknown layout {0:?}; use raid0, raid1, raid4, raid5, raid6, chained, interleaved, or a form like raid5:3+1 or rs:6+3"
    )]
    Unknown(String),
    #[error("bad layout {text:?}: {reason}")]
    Numbers { text: String, reason: String },
    #[error("layout {layout} needs at least {needed} nodes, not {present}")]
    TooFewNodes { layout: String, needed: usize, present: usize },
    #[error("the stripe unit must be a multiple of 4K from 4K to 1M, not {0} bytes")]
    Unit(u64),
    #[error("the stored layout, number {} with {}+{} units, is not one that this release knows", .0.scheme, .0.data_units, .0.check_units)]
    Stored(LayoutSpec),
}

/// A layout whose numbers have been checked.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    spec: LayoutSpec,
    scheme: &'static Scheme,
}

impl Layout {
    /// Reads what a user typed, for a cluster of `nodes` nodes.
    pub fn parse(text: &str, nodes: usize, unit_bytes: u64) -> Result<Self, LayoutError> {
        let lowercase = text.trim().to_ascii_lowercase();
        let (name, numbers) =
            lowercase.split_once(':').map_or((&*lowercase, None), |(name, rest)| (name, Some(rest)));
        let scheme =
            SCHEMES.iter().find(|scheme| scheme.name == name).ok_or(LayoutError::Unknown(text.into()))?;
        let bad = |reason: String| LayoutError::Numbers { text: text.into(), reason };

        let (data_units, check_units) = match (scheme.shape, numbers) {
            (Shape::Copies { extra, .. }, None) => (1, extra),
            (Shape::Copies { .. }, Some(_)) => return Err(bad(format!("{name} takes no numbers"))),
            (Shape::Parity { check_units: Some(checks) }, None) => {
                (nodes.saturating_sub(checks.into()).clamp(2, MAX_BARE_DATA_UNITS) as u8, checks)
            }
            (Shape::Parity { check_units: fixed }, _) => {
                let given = numbers.and_then(|numbers| numbers.split_once('+'));
                match given.and_then(|(data, checks)| Some((data.parse().ok()?, checks.parse().ok()?))) {
                    Some((data @ 1..=MAX_DATA_UNITS, checks @ 1..=MAX_CHECK_UNITS))
                        if fixed.is_none_or(|fixed| fixed == checks) =>
                    {
                        (data, checks)
                    }
                    _ => {
                        let checks =
                            fixed.map_or(format!("from 1 to {MAX_CHECK_UNITS}"), |fixed| fixed.to_string());
                        return Err(bad(format!(
                            "write {name}:K+M, with K from 1 to {MAX_DATA_UNITS} and M {checks}"
                        )));
                    }
                }
            }
        };
        let needed = usize::from(data_units + check_units);
        if nodes < needed {
            return Err(LayoutError::TooFewNodes { layout: lowercase, needed, present: nodes });
        }
        let width = match scheme.shape {
            Shape::Copies { width_multiple, .. } => {
                nodes.min(MAX_WIDTH.into()) as u16 / width_multiple * width_multiple
            }
            Shape::Parity { .. } => needed as u16,
        };
        let unit_rows = unit_bytes / BLOCK_BYTES as u64;
        if !unit_bytes.is_multiple_of(BLOCK_BYTES as u64) || !(1..=MAX_REQUEST_ROWS).contains(&unit_rows) {
            return Err(LayoutError::Unit(unit_bytes));
        }
        Self::from_spec(LayoutSpec {
            scheme: scheme.tag,
            data_units,
            check_units,
            width,
            unit_rows: unit_rows as u16,
        })
    }

    /// Checks a layout that came from a disk or the network.
    pub fn from_spec(spec: LayoutSpec) -> Result<Self, LayoutError> {
        let scheme =
            SCHEMES.iter().find(|scheme| scheme.tag == spec.scheme).ok_or(LayoutError::Stored(spec))?;
        let positions = u16::from(spec.data_units) + u16::from(spec.check_units);
        let fits_shape = match scheme.shape {
            Shape::Copies { extra, width_multiple } => {
                (spec.data_units, spec.check_units) == (1, extra) && spec.width.is_multiple_of(width_multiple)
            }
            Shape::Parity { check_units } => {
                spec.width == positions && check_units.is_none_or(|fixed| fixed == spec.check_units)
            }
        };
        let in_range = (1..=MAX_DATA_UNITS).contains(&spec.data_units)
            && spec.check_units <= MAX_CHECK_UNITS
            && (positions..=MAX_WIDTH).contains(&spec.width)
            && (1..=MAX_REQUEST_ROWS).contains(&spec.unit_rows.into());
        if fits_shape && in_range { Ok(Self { spec, scheme }) } else { Err(LayoutError::Stored(spec)) }
    }

    pub fn spec(&self) -> LayoutSpec {
        self.spec
    }

    pub fn data_units(&self) -> usize {
        self.spec.data_units.into()
    }

    /// Also how many nodes a stripe can lose.
    /// See [`LayoutSpec::spare_units`].
    pub fn spare_units(&self) -> usize {
        self.spec().spare_units()
    }

    pub fn check_units(&self) -> usize {
        self.spec.check_units.into()
    }

    pub fn positions(&self) -> usize {
        self.data_units() + self.check_units()
    }

    pub fn width(&self) -> usize {
        self.spec.width.into()
    }

    pub fn unit_rows(&self) -> u64 {
        self.spec.unit_rows.into()
    }

    pub fn unit_bytes(&self) -> u64 {
        self.unit_rows() * BLOCK_BYTES as u64
    }

    /// The file bytes in one stripe.
    pub fn stripe_bytes(&self) -> u64 {
        self.unit_bytes() * self.data_units() as u64
    }

    pub fn data_positions(&self) -> Positions {
        (0..self.data_units()).collect()
    }

    pub fn check_positions(&self) -> Positions {
        (self.data_units()..self.positions()).collect()
    }

    pub fn all_positions(&self) -> Positions {
        (0..self.positions()).collect()
    }

    pub fn slot(&self, stripe: u64, position: usize) -> usize {
        (self.scheme.slot)(&self.spec, stripe, position as u64) as usize
    }

    /// Whether every stripe can be read without the slots that `is_lost` names.
    pub fn survives(&self, is_lost: impl Fn(usize) -> bool) -> bool {
        let lost_in =
            |stripe| (0..self.positions()).filter(|position| is_lost(self.slot(stripe, *position))).count();
        (0..(self.width() * self.width()) as u64).all(|stripe| lost_in(stripe) <= self.check_units())
    }
}

/// Prints what [`Layout::parse`] reads.
impl fmt::Display for Layout {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.scheme.shape {
            Shape::Copies { .. } => formatter.write_str(self.scheme.name),
            Shape::Parity { .. } => {
                write!(formatter, "{}:{}+{}", self.scheme.name, self.data_units(), self.check_units())
            }
        }
    }
}
