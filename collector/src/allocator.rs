//! Makes the C library's allocator give memory back.

/// Call it before any thread starts.
///
/// Left alone, glibc keeps a heap for each thread, and after freeing one large buffer it serves the next
/// from those heaps too, which then never shrink. That doubles a collector's memory. What the
/// environment sets still holds.
pub fn tune_allocator() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    for (variable, option, value) in [
        ("MALLOC_ARENA_MAX", libc::M_ARENA_MAX, 2),
        ("MALLOC_MMAP_THRESHOLD_", libc::M_MMAP_THRESHOLD, 4 << 20),
    ] {
        if std::env::var_os(variable).is_none() {
            // SAFETY: it takes two numbers and no pointer, and holds the allocator's lock.
            #[expect(unsafe_code)]
            unsafe {
                libc::mallopt(option, value);
            }
        }
    }
}
