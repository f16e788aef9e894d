//! The buckets of round trips and of response times: four for each power of two, up to 2^24 microseconds.

pub const BUCKETS: usize = 4 * 24;

#[inline(always)]
pub fn bucket(time_us: u32) -> usize {
    let shift = (time_us | 4).ilog2() - 2;
    (4 * shift + (time_us >> shift)) as usize
}

pub fn bucket_start_us(bucket: u32) -> u32 {
    if bucket < 8 { bucket } else { (4 + bucket % 4) << (bucket / 4 - 1) }
}

#[cfg(test)]
mod tests {
    use catchment_protocol::window::Rtt;

    use super::*;

    #[test]
    fn each_time_lies_within_its_bucket() {
        for time_us in (0..70_000).chain([Rtt::MAX_US]) {
            let at = bucket(time_us) as u32;
            assert!((bucket_start_us(at)..bucket_start_us(at + 1)).contains(&time_us), "{time_us}");
            assert!((at as usize) < BUCKETS);
        }
    }
}
