//! Named service addresses, and the labels under which their traffic is counted.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The most anycasts that one probe counts apart.
pub const MAX_ANYCASTS: usize = 100;
/// The longest anycast name, in bytes.
pub const MAX_NAME_LEN: usize = 32;
/// The name under which traffic to any other address is counted.
pub const OTHER: &str = "other";

/// Why a set of anycasts was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum AnycastError {
    #[error("anycast name {0:?} must be 1 to {MAX_NAME_LEN} letters, digits, '-' or '_'")]
    Name(String),
    #[error("the anycast name \"{OTHER}\" is kept for traffic to any other address; choose another")]
    Reserved,
    #[error("{text:?} is not an {expected} address")]
    Address { text: String, expected: &'static str },
    #[error("anycast {0:?} needs an IPv4 address, an IPv6 address or one of each")]
    Addresses(String),
    #[error("{address} belongs to both anycast {first:?} and anycast {second:?}")]
    SharedAddress { address: IpAddr, first: String, second: String },
    #[error("anycast {0:?} is given twice; write both addresses as NAME=IPV4,IPV6")]
    Repeated(String),
    #[error("at most {MAX_ANYCASTS} anycasts are allowed")]
    TooMany,
    #[error("{0:?} is not of the form NAME=ADDR[,ADDR]")]
    Argument(String),
}

/// A service's address pair. In JSON and TOML a missing address is `""` or left out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "AddressText", into = "AddressText")]
pub struct Addresses {
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Addr>,
}

impl Addresses {
    /// Reads addresses as people paste them: spaces, brackets and upper case are accepted.
    pub fn parse(ipv4: &str, ipv6: &str) -> Result<Self, AnycastError> {
        Ok(Self { ipv4: optional_address(ipv4, "IPv4")?, ipv6: optional_address(ipv6, "IPv6")? })
    }

    /// The addresses that are present, IPv4 first.
    pub fn iter(&self) -> impl Iterator<Item = IpAddr> + use<> {
        self.ipv4.map(IpAddr::V4).into_iter().chain(self.ipv6.map(IpAddr::V6))
    }
}

fn optional_address<A: FromStr>(text: &str, expected: &'static str) -> Result<Option<A>, AnycastError> {
    let bare = text.trim().trim_start_matches('[').trim_end_matches(']');
    if bare.is_empty() {
        return Ok(None);
    }
    bare.parse().map(Some).map_err(|_| AnycastError::Address { text: text.to_owned(), expected })
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct AddressText {
    ipv4: Option<String>,
    ipv6: Option<String>,
}

impl TryFrom<AddressText> for Addresses {
    type Error = AnycastError;

    fn try_from(text: AddressText) -> Result<Self, AnycastError> {
        Self::parse(&text.ipv4.unwrap_or_default(), &text.ipv6.unwrap_or_default())
    }
}

impl From<Addresses> for AddressText {
    fn from(addresses: Addresses) -> Self {
        Self {
            ipv4: Some(addresses.ipv4.map(|address| address.to_string()).unwrap_or_default()),
            ipv6: Some(addresses.ipv6.map(|address| address.to_string()).unwrap_or_default()),
        }
    }
}

/// A valid set of anycasts: plain names, and no address under two of them.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<String, Addresses>")]
pub struct Anycasts(BTreeMap<String, Addresses>);

impl Anycasts {
    /// Builds the set from repeated `--anycast NAME=ADDR[,ADDR]` arguments.
    pub fn from_arguments(arguments: &[impl AsRef<str>]) -> Result<Self, AnycastError> {
        let mut named = BTreeMap::new();
        for argument in arguments {
            let argument = argument.as_ref();
            let (name, list) =
                argument.split_once('=').ok_or_else(|| AnycastError::Argument(argument.to_owned()))?;
            let name = name.trim().to_owned();
            let mut addresses = Addresses::default();
            for text in list.split(',') {
                let repeated = match optional_address(text, "IP")? {
                    Some(IpAddr::V4(address)) => addresses.ipv4.replace(address).is_some(),
                    Some(IpAddr::V6(address)) => addresses.ipv6.replace(address).is_some(),
                    None => false,
                };
                if repeated {
                    return Err(AnycastError::Addresses(name));
                }
            }
            if named.insert(name.clone(), addresses).is_some() {
                return Err(AnycastError::Repeated(name));
            }
        }
        named.try_into()
    }

    pub fn as_map(&self) -> &BTreeMap<String, Addresses> {
        &self.0
    }

    /// Removes an anycast, and tells whether it was there.
    pub fn remove(&mut self, name: &str) -> bool {
        self.0.remove(name).is_some()
    }
}

impl TryFrom<BTreeMap<String, Addresses>> for Anycasts {
    type Error = AnycastError;

    fn try_from(named: BTreeMap<String, Addresses>) -> Result<Self, AnycastError> {
        if named.len() > MAX_ANYCASTS {
            return Err(AnycastError::TooMany);
        }
        let mut owners = BTreeMap::new();
        for (name, addresses) in &named {
            if !is_name(name) {
                return Err(AnycastError::Name(name.clone()));
            }
            if name == OTHER {
                return Err(AnycastError::Reserved);
            }
            if addresses.iter().next().is_none() {
                return Err(AnycastError::Addresses(name.clone()));
            }
            for address in addresses.iter() {
                if let Some(first) = owners.insert(address, name) {
                    let (first, second) = (first.clone(), name.clone());
                    return Err(AnycastError::SharedAddress { address, first, second });
                }
            }
        }
        Ok(Self(named))
    }
}

// Names become Elasticsearch field names, where a dot would nest.
fn is_name(name: &str) -> bool {
    (1..=MAX_NAME_LEN).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// The label of an anycast over one IP version: `a4` or `a6`.
pub fn label(name: &str, ipv6: bool) -> String {
    format!("{name}{}", if ipv6 { '6' } else { '4' })
}

/// The anycast name and IP version (4 or 6) of a label, or `None` if it is not a label.
pub fn split_label(label: &str) -> Option<(&str, u8)> {
    let (name, version) = match label.strip_suffix('4') {
        Some(name) => (name, 4),
        None => (label.strip_suffix('6')?, 6),
    };
    is_name(name).then_some((name, version))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pasted_addresses_are_tidied() {
        let set: Anycasts = serde_json::from_str(r#"{"a":{"ipv4":"","ipv6":" [2001:DB8::1] "}}"#).unwrap();
        assert_eq!(serde_json::to_string(&set).unwrap(), r#"{"a":{"ipv4":"","ipv6":"2001:db8::1"}}"#);
    }

    #[test]
    fn each_mistake_in_an_argument_is_named() {
        let error = |arguments: &[&str]| Anycasts::from_arguments(arguments).unwrap_err();
        assert!(matches!(error(&["a"]), AnycastError::Argument(_)));
        assert!(matches!(error(&["a.b=192.0.2.1"]), AnycastError::Name(_)));
        assert!(matches!(error(&["other=192.0.2.1"]), AnycastError::Reserved));
        assert!(matches!(error(&["a=192.0.2"]), AnycastError::Address { .. }));
        assert!(matches!(error(&["a="]), AnycastError::Addresses(_)));
        assert!(matches!(error(&["a=192.0.2.1,192.0.2.2"]), AnycastError::Addresses(_)));
        assert!(matches!(error(&["a=192.0.2.1", "a=::1"]), AnycastError::Repeated(_)));
        assert!(matches!(error(&["a=192.0.2.1", "b=192.0.2.1"]), AnycastError::SharedAddress { .. }));
    }

    #[test]
    fn a_label_splits_into_its_name_and_version() {
        assert_eq!(split_label(&label("ns4", true)), Some(("ns4", 6)));
        assert_eq!(split_label("4"), None);
        assert_eq!(split_label("a5"), None);
    }
}
