//! What a sample holds, and when there are none.

use std::time::Duration;

use catchment_probe::frames::{Query, tcp_exchange, udp};
use catchment_protocol::window::{Source, Transport};

use crate::reader::Reader;
use crate::trace::{START, at, client, query, server};

/// Puts options into the OPT record at the end of a message.
fn with_options(mut message: Vec<u8>, options: &[u8]) -> Vec<u8> {
    *message.last_mut().unwrap() = options.len() as u8;
    [&message, options].concat()
}

fn sealed(settings: &str, frames: impl IntoIterator<Item = (Duration, Vec<u8>)>) -> Reader {
    let (mut reader, mut feed) = Reader::fed(settings);
    frames.into_iter().for_each(|(after, frame)| feed.frame(START + after, &frame));
    feed.tick(START + Duration::from_secs(59));
    feed.tick(START + Duration::from_secs(60));
    reader.pull_until("the window is sealed", |reader| !reader.windows.is_empty());
    reader
}

#[test]
fn a_sample_holds_the_whole_exchange() {
    let mut asked = Query::new("A b.Victim.CO.example", 65);
    asked.dnssec_ok = true;
    let (cookie, subnet) = ([0, 10, 0, 8, 1, 2, 3, 4, 5, 6, 7, 8], [0, 8, 0, 7, 0, 1, 24, 0, 198, 51, 100]);
    let query = with_options(asked.message(), &[&cookie[..], &subnet].concat());
    let response = with_options(asked.response(23), &[0, 15, 0, 2, 0, 20]);
    let pair = (at("[2001:db8::7]:4000"), at("[2001:db8::53]:53"));
    let mut frames = tcp_exchange(pair, 1, Duration::from_millis(2), &query, &response);
    frames[4].0 += Duration::from_micros(250);
    let reader =
        sealed("settings.zones = ['example', 'co.example']\nanycast.a.ipv6 = '2001:db8::53'", frames);

    let [sample] = reader.samples()[..] else { panic!("one sample") };
    assert_eq!((sample.weight, sample.time_us), (1, START.as_micros() as u64 + 2000));
    assert_eq!((sample.client, sample.transport), (Source::Client(pair.0.ip()), Transport::Tcp));
    assert_eq!(reader.windows[0].anycasts[usize::from(sample.anycast)], "a6");
    assert_eq!(
        [&sample.name, sample.zone(), sample.domain()],
        ["a\\032b.victim.co.example.", "co.example.", "victim.co.example."]
    );
    let (kept, answer) = (sample.query, sample.response.unwrap());
    assert_eq!((sample.qtype, sample.qclass, usize::from(kept.bytes)), (65, 1, query.len()));
    assert_eq!(
        (kept.edns_size, kept.dnssec_ok, kept.has_cookie, kept.subnet_len),
        (Some(1232), true, true, Some(24))
    );
    assert_eq!(
        (answer.flags, answer.rcode, answer.extended_error, answer.time_us),
        (0x8407, 23, Some(20), 250)
    );
    assert_eq!(usize::from(answer.bytes), response.len());
}

#[test]
fn a_query_is_unanswered_after_ten_seconds_in_the_window_that_has_begun_by_then() {
    let (mut reader, mut feed) = Reader::fed("");
    feed.frame(START + Duration::from_secs(55), &udp(client(), server(), &query()));
    [60, 66, 120].into_iter().for_each(|seconds| feed.tick(START + Duration::from_secs(seconds)));
    reader.pull_until("the windows are sealed", |reader| reader.windows.len() == 2);
    assert_eq!(reader.answers[0].samples, Some(vec![]));
    let [sample] = reader.samples()[..] else { panic!("one sample") };
    assert_eq!(
        (&*sample.name, sample.zone(), sample.response, sample.weight),
        ("www.example.", "other", None, 1)
    );
}

fn exchanges(count: u64, rcode: impl Fn(u64) -> u16) -> impl Iterator<Item = (Duration, Vec<u8>)> {
    (0..count).flat_map(move |n| {
        let response = Query::new("www.example", 1).response(rcode(n));
        [udp(client(), server(), &query()), udp(server(), client(), &response)]
            .map(|frame| (Duration::from_millis(n), frame))
    })
}

#[test]
fn the_setting_limits_the_samples_and_a_rare_code_keeps_all_of_its_own() {
    let reader = sealed("settings.samples = 200", exchanges(20_000, |n| if n % 2000 == 0 { 2 } else { 0 }));
    let (failed, others): (Vec<_>, Vec<_>) =
        reader.samples().into_iter().partition(|sample| sample.response.unwrap().rcode == 2);
    assert_eq!((failed.len(), failed.iter().map(|sample| sample.weight).sum::<u64>()), (10, 10));
    assert_eq!(others.len(), 190);
    assert!(others.iter().map(|sample| sample.weight).sum::<u64>().abs_diff(19_990) < 7000);
}

#[test]
fn samples_obey_truncation_and_are_off_without_names() {
    for settings in ["settings.samples = 0", "settings.name_depth = 0"] {
        let reader = sealed(settings, exchanges(3, |_| 0));
        assert_eq!((&reader.answers[0].samples, reader.answers[0].zones[0].times.timed), (&None, 3));
    }
    let reader = sealed("settings.truncate_ipv4 = 20", exchanges(1, |_| 0));
    assert_eq!(reader.samples()[0].client.to_string(), "192.0.0.0/20");
}
