//! The names of query types and response codes, from IANA's registries of DNS parameters.

use std::borrow::Cow;

use catchment_protocol::window::OTHER_CODES;

/// Where a zone's rare types are summed.
pub(crate) const OTHER_TYPES: u16 = OTHER_CODES as u16;

#[rustfmt::skip]
const RCODES: &[(u16, &str)] = &[
    (0, "NOERROR"), (1, "FORMERR"), (2, "SERVFAIL"), (3, "NXDOMAIN"), (4, "NOTIMP"), (5, "REFUSED"),
    (6, "YXDOMAIN"), (7, "YXRRSET"), (8, "NXRRSET"), (9, "NOTAUTH"), (10, "NOTZONE"), (11, "DSOTYPENI"),
    (16, "BADVERS"), (17, "BADKEY"), (18, "BADTIME"), (19, "BADMODE"), (20, "BADNAME"), (21, "BADALG"),
    (22, "BADTRUNC"), (23, "BADCOOKIE"),
];
#[rustfmt::skip]
const QTYPES: &[(u16, &str)] = &[
    (1, "A"), (2, "NS"), (5, "CNAME"), (6, "SOA"), (10, "NULL"), (12, "PTR"), (13, "HINFO"), (15, "MX"),
    (16, "TXT"), (17, "RP"), (18, "AFSDB"), (24, "SIG"), (25, "KEY"), (28, "AAAA"), (29, "LOC"), (33, "SRV"),
    (35, "NAPTR"), (37, "CERT"), (38, "A6"), (39, "DNAME"), (43, "DS"), (44, "SSHFP"), (45, "IPSECKEY"),
    (46, "RRSIG"), (47, "NSEC"), (48, "DNSKEY"), (50, "NSEC3"), (51, "NSEC3PARAM"), (52, "TLSA"),
    (53, "SMIMEA"), (59, "CDS"), (60, "CDNSKEY"), (61, "OPENPGPKEY"), (62, "CSYNC"), (63, "ZONEMD"),
    (64, "SVCB"), (65, "HTTPS"), (99, "SPF"), (249, "TKEY"), (250, "TSIG"), (251, "IXFR"), (252, "AXFR"),
    (255, "ANY"), (256, "URI"), (257, "CAA"), (OTHER_TYPES, "other"),
];

/// Such as `AAAA`, or `TYPE999` as in RFC 3597.
pub(crate) fn qtype_name(qtype: u16) -> Cow<'static, str> {
    name(QTYPES, "TYPE", qtype)
}

/// Such as `NXDOMAIN`, or `RCODE77`.
pub(crate) fn rcode_name(rcode: u16) -> Cow<'static, str> {
    name(RCODES, "RCODE", rcode)
}

/// Reads a name in any letter case, or a number.
pub(crate) fn qtype_named(text: &str) -> Option<u16> {
    named(QTYPES, "TYPE", text)
}

pub(crate) fn rcode_named(text: &str) -> Option<u16> {
    named(RCODES, "RCODE", text).filter(|&rcode| rcode < 1 << 12)
}

fn name(names: &[(u16, &'static str)], prefix: &str, code: u16) -> Cow<'static, str> {
    let known = names.iter().find(|(own, _)| *own == code);
    known.map_or_else(|| format!("{prefix}{code}").into(), |&(_, name)| name.into())
}

fn named(names: &[(u16, &str)], prefix: &str, text: &str) -> Option<u16> {
    let known = names.iter().find(|(_, name)| name.eq_ignore_ascii_case(text));
    known.map(|&(code, _)| code).or_else(|| text.to_ascii_uppercase().trim_start_matches(prefix).parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_code_is_found_by_its_name_and_by_its_number() {
        for code in (0..300).chain([4_095]) {
            assert_eq!(qtype_named(&qtype_name(code).to_lowercase()), Some(code));
            assert_eq!([&*rcode_name(code), &code.to_string()].map(rcode_named), [Some(code); 2]);
        }
        assert_eq!(["AAAAA", "65536", ""].map(qtype_named), [None; 3]);
    }
}
