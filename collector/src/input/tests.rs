use std::io::{self, Read};

use super::*;

/// The rows from the heading `a` on, as `line:field|field`.
fn rows_of(file: impl Read) -> anyhow::Result<Vec<String>> {
    let (mut rows, mut found) = (Rows::new(Lines::new(file)?), Vec::new());
    let heading = rows.find(|row| row.column_named(&["a"]));
    rows.skip_to(heading.map_or(0, |(line, _)| line));
    while let Some(row) = rows.next()? {
        let fields: Vec<_> = row.filled().map(|(_, field)| field).collect();
        found.push(format!("{}:{}", row.line, fields.join("|")));
    }
    Ok(found)
}

#[test]
fn rows_and_their_line_numbers_are_the_same_for_every_delimiter_and_line_end() {
    let file = "Our \"list, of;all\n\n~A~b\n~~\n# a~\"comment\n~ 1 ~\"x,;\ny\"\n\n~2~z";
    for delimiter in [",", ";", "\t", "|"] {
        for end in ["\n", "\r\n", "\r"] {
            let file = file.replace('~', delimiter).replace('\n', end);
            assert_eq!(rows_of(file.as_bytes()).unwrap(), ["3:A|b", "6:1|x,;\ny", "9:2|z"], "{file:?}");
        }
    }
}

#[test]
fn an_endless_line_or_row_is_refused() {
    let error = |file: &mut dyn Read| rows_of(file).unwrap_err().to_string();
    assert!(error(&mut b"a,b\n".chain(io::repeat(b','))).starts_with("line 2 is longer than 1 MiB"));
    assert!(error(&mut b"a,b\n1,\"".chain(io::repeat(b'\n'))).starts_with("line 2 opens a quote"));
    assert!(error(&mut io::repeat(0)).starts_with("line 1 is not text"));
}

#[test]
fn content_may_reach_its_limit_but_not_pass_it() {
    let read = |max_bytes| io::read_to_string(unpacked(&b"four"[..], max_bytes, "too large".into())?);
    assert_eq!(read(4).unwrap(), "four");
    assert_eq!(read(3).unwrap_err().to_string(), "too large");
}
