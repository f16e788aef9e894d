//! The zones whose traffic is counted apart, and the rule that gives a name its zone and its domain.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The most zones that one probe counts apart.
pub const MAX_ZONES: usize = 10_000;
/// Stands for the zone of a name that is under none. A zone's name ends in a dot, so none can be this.
pub const OTHER: &str = "other";
/// Stands for the small zones that a probe had no room to count apart.
pub const FOLDED: &str = "folded";
/// RFC 1035, section 2.3.4. As text with its final dot, a name is one byte shorter than on the wire.
const MAX_LABEL_BYTES: usize = 63;
const MAX_NAME_BYTES: usize = 254;

/// Why a zone, or a set of them, was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ZoneError {
    #[error("{name:?} is not the name of a zone: {reason}")]
    Name { name: String, reason: &'static str },
    #[error("at most {MAX_ZONES} zones are allowed")]
    TooMany,
}

/// A zone's name in lower-case ASCII with its final dot, such as `xn--bcher-kva.example.`.
///
/// It is read in any letter case, with the final dot or without, and in Unicode.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ZoneName(Box<str>);

impl ZoneName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// From left to right. The root has none.
    pub fn labels(&self) -> impl Iterator<Item = &str> {
        self.0.split('.').filter(|label| !label.is_empty())
    }
}

impl FromStr for ZoneName {
    type Err = ZoneError;

    fn from_str(text: &str) -> Result<Self, ZoneError> {
        let refuse = |reason| ZoneError::Name { name: text.chars().take(MAX_NAME_BYTES).collect(), reason };
        let ascii = match text.trim() {
            "" => return Err(refuse("it is empty; write the root as \".\"")),
            "." => return Ok(Self(".".into())),
            bare if bare.is_ascii() => bare.to_ascii_lowercase(),
            bare => idna::domain_to_ascii(bare).map_err(|_| refuse("it has no ASCII form under IDNA"))?,
        };
        let bare = ascii.strip_suffix('.').unwrap_or(&ascii);
        // A slash is usual in the reverse zones of RFC 2317.
        if !bare.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_/".contains(&byte)) {
            return Err(refuse("use letters, digits, '-', '_' and '/', with dots between the labels"));
        }
        if !bare.split('.').all(|label| (1..=MAX_LABEL_BYTES).contains(&label.len())) {
            return Err(refuse("each label must have 1 to 63 characters"));
        }
        if bare.len() >= MAX_NAME_BYTES {
            return Err(refuse("it is longer than 253 characters"));
        }
        Ok(Self([bare, "."].concat().into()))
    }
}

impl TryFrom<String> for ZoneName {
    type Error = ZoneError;

    fn try_from(text: String) -> Result<Self, ZoneError> {
        text.parse()
    }
}

impl fmt::Display for ZoneName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// Up to [`MAX_ZONES`] zones, in order and each once. In JSON and TOML, a list of names. Clones share it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<ZoneName>")]
pub struct Zones(Arc<[ZoneName]>);

impl Zones {
    /// Builds the set from names as people write them. One that is given twice counts once.
    pub fn parse(names: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, ZoneError> {
        names.into_iter().map(|name| name.as_ref().parse()).collect::<Result<Vec<_>, _>>()?.try_into()
    }

    pub fn as_slice(&self) -> &[ZoneName] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The longest zone that a name is at or under, or else [`OTHER`]; and its domain, which is the name cut
    /// to one label below that zone, or else to `name_depth` labels. `name` is as in [`suffix`].
    pub fn place<'a>(&self, name: &'a str, name_depth: u8) -> (&'a str, &'a str) {
        let is_zone = |text: &str| self.0.binary_search_by(|zone| zone.as_str().cmp(text)).is_ok();
        let mut below = name;
        for candidate in suffixes(name) {
            if is_zone(candidate) {
                return (candidate, below);
            }
            below = candidate;
        }
        (OTHER, suffix(name, name_depth))
    }
}

impl TryFrom<Vec<ZoneName>> for Zones {
    type Error = ZoneError;

    fn try_from(mut names: Vec<ZoneName>) -> Result<Self, ZoneError> {
        names.sort_unstable();
        names.dedup();
        if names.len() > MAX_ZONES { Err(ZoneError::TooMany) } else { Ok(Self(names.into())) }
    }
}

/// A name, its parent and so on, down to the root.
fn suffixes(name: &str) -> impl Iterator<Item = &str> {
    let mut is_escaped = false;
    let ends_label = move |&(_, byte): &(usize, u8)| {
        let was_escaped = std::mem::replace(&mut is_escaped, false);
        is_escaped = byte == b'\\' && !was_escaped;
        byte == b'.' && !was_escaped
    };
    let parents = name.bytes().enumerate().filter(ends_label).filter(move |_| name != ".");
    std::iter::once(name)
        .chain(parents.map(|(at, _)| if at + 1 == name.len() { "." } else { &name[at + 1..] }))
}

/// The last labels of a name in lower case and presentation form (RFC 1035, section 5.1), with its final dot.
pub fn suffix(name: &str, labels: u8) -> &str {
    let skipped = (suffixes(name).count() - 1).saturating_sub(labels.into());
    suffixes(name).nth(skipped).unwrap_or(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_zone_is_read_in_any_case_with_or_without_its_dot_and_in_unicode() {
        let zones =
            Zones::parse([" Co.Example", "co.example.", "BÜCHER。example", ".", "0/25.2.in-addr.arpa"]);
        let json = r#"[".","0/25.2.in-addr.arpa.","co.example.","xn--bcher-kva.example."]"#;
        assert_eq!(serde_json::to_string(&zones.clone().unwrap()).unwrap(), json);
        assert_eq!(serde_json::from_str::<Zones>(json).ok(), zones.ok());
    }

    #[test]
    fn what_is_no_name_is_refused() {
        let (label, name) = ("a".repeat(64), "a.".repeat(128));
        for text in ["", "a..b", ".a", "a b", "*.example", "a,b", "a\\.b", "\u{fffd}", &label, &name] {
            assert!(matches!(text.parse::<ZoneName>(), Err(ZoneError::Name { .. })), "{text}");
        }
        assert!("a.".repeat(127).parse::<ZoneName>().is_ok());
        assert_eq!(Zones::parse((0..=MAX_ZONES).map(|n| format!("z{n}"))), Err(ZoneError::TooMany));
    }

    #[test]
    fn a_name_is_in_its_longest_zone_and_its_domain_is_one_label_longer() {
        let zones = Zones::parse(["example", "co.example"]).unwrap();
        for (name, zone, domain) in [
            ("a.victim.co.example.", "co.example.", "victim.co.example."),
            ("co.example.", "co.example.", "co.example."),
            ("a.deco.example.", "example.", "deco.example."),
            ("a.b\\.co.example.", "example.", "b\\.co.example."),
            ("a.b\\\\.co.example.", "co.example.", "b\\\\.co.example."),
            ("a.b.test.", OTHER, "b.test."),
            ("test.", OTHER, "test."),
            (".", OTHER, "."),
        ] {
            assert_eq!(zones.place(name, 2), (zone, domain));
        }
        assert_eq!(Zones::parse(["."]).unwrap().place("a.test.", 2), (".", "test."));
    }
}
