//! Country codes, with their ISO 3166 names and UN M49 regions.

use std::fmt;
use std::sync::LazyLock;

const LETTERS: usize = 26;

/// Two capital ASCII letters. Codes that ISO 3166 does not assign, such as `EU`, are kept.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Country([u8; 2]);

#[derive(Clone, Copy, Default)]
struct Names {
    country: Option<&'static str>,
    subregion: Option<&'static str>,
    region: Option<&'static str>,
}

impl Country {
    /// Reads two letters of any case.
    pub fn from_code(code: &str) -> Option<Self> {
        let letters: [u8; 2] = code.as_bytes().try_into().ok()?;
        Self::from_bits(u16::from_be_bytes(letters.map(|letter| letter.to_ascii_uppercase())))
    }

    /// A number that is never 0 and sorts like the code.
    pub fn to_bits(self) -> u16 {
        u16::from_be_bytes(self.0)
    }

    pub fn from_bits(bits: u16) -> Option<Self> {
        let letters = bits.to_be_bytes();
        letters.iter().all(u8::is_ascii_uppercase).then_some(Self(letters))
    }

    pub fn code(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }

    /// The short English name in ISO 3166.
    pub fn name(self) -> Option<&'static str> {
        NAMES[self.position()].country
    }

    /// The smallest M49 area around the country, such as `Western Africa`.
    pub fn subregion(self) -> Option<&'static str> {
        NAMES[self.position()].subregion
    }

    /// `Africa`, `Americas`, `Asia`, `Europe` or `Oceania`.
    pub fn region(self) -> Option<&'static str> {
        NAMES[self.position()].region
    }

    fn position(self) -> usize {
        usize::from(self.0[0] - b'A') * LETTERS + usize::from(self.0[1] - b'A')
    }
}

impl fmt::Display for Country {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.code())
    }
}

impl fmt::Debug for Country {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.code())
    }
}

static NAMES: LazyLock<Vec<Names>> = LazyLock::new(|| {
    let mut all = vec![Names::default(); LETTERS * LETTERS];
    for line in include_str!("countries.txt").lines() {
        let mut fields = line.split('|');
        let Some(country) = fields.next().and_then(Country::from_code) else { continue };
        let mut next = || fields.next().filter(|field| !field.is_empty());
        all[country.position()] = Names { country: next(), subregion: next(), region: next() };
    }
    all
});

#[cfg(test)]
mod tests {
    use super::*;

    fn country(code: &str) -> Country {
        Country::from_code(code).unwrap()
    }

    #[test]
    fn a_code_is_two_letters_of_any_case() {
        assert_eq!(country("sE").code(), "SE");
        for text in ["", "S", "SWE", "S1", "é", "--"] {
            assert_eq!(Country::from_code(text), None, "{text}");
        }
    }

    #[test]
    fn bits_round_trip_and_sort_like_codes() {
        let all: Vec<_> = (0..=u16::MAX).filter_map(Country::from_bits).collect();
        assert_eq!(all.len(), LETTERS * LETTERS);
        assert!(all.is_sorted_by_key(|country| country.code().to_owned()));
        assert!(all.iter().all(|&country| Country::from_bits(country.to_bits()) == Some(country)));
    }

    #[test]
    fn every_assigned_code_but_antarctica_has_a_region() {
        let named = (0..=u16::MAX).filter_map(Country::from_bits).filter(|country| country.name().is_some());
        let (placed, unplaced): (Vec<_>, Vec<_>) =
            named.partition(|country| country.region().and(country.subregion()).is_some());
        assert_eq!((placed.len(), unplaced), (249, vec![country("AQ")]));
    }

    #[test]
    fn regions_follow_m49() {
        let place = |code| (country(code).subregion(), country(code).region());
        assert_eq!(place("MX"), (Some("Central America"), Some("Americas")));
        assert_eq!(place("CY"), (Some("Western Asia"), Some("Asia")));
        assert_eq!(place("NA"), (Some("Southern Africa"), Some("Africa")));
        assert_eq!(place("AP"), (None, None));
        assert_eq!(country("SE").name(), Some("Sweden"));
    }
}
