//! Hears of writes to the files in a folder. Only Linux tells: kqueue reports none without a descriptor for each.

pub use system::FolderEvents;

#[cfg(target_os = "linux")]
mod system {
    use std::ffi::OsString;
    use std::path::Path;

    use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

    /// Bounds the time spent on a writer that never pauses. The rest are read next time.
    const MAX_EVENTS: usize = 16 << 10;

    pub struct FolderEvents(Inotify);

    impl FolderEvents {
        pub fn new(folder: &Path) -> Option<Self> {
            let events = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok()?;
            events.add_watch(folder, AddWatchFlags::IN_MODIFY | AddWatchFlags::IN_ATTRIB).ok()?;
            Some(Self(events)).filter(|_| !worker::is_portable())
        }

        /// The names that were written to since the last call. Some may be missed.
        pub fn written(&self) -> Vec<OsString> {
            let events = std::iter::from_fn(|| self.0.read_events().ok()).flatten();
            events.take(MAX_EVENTS).filter_map(|event| event.name).collect()
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::ffi::OsString;
    use std::path::Path;

    pub enum FolderEvents {}

    impl FolderEvents {
        pub fn new(_: &Path) -> Option<Self> {
            None
        }

        pub fn written(&self) -> Vec<OsString> {
            match *self {}
        }
    }
}
