//! A read-only FUSE file system that shows a folder, and takes a while over each read. It ends when it is killed.
//!
//! Standard input is the open /dev/fuse. A read fails if it would bring the text in `FAIL`, and takes a hundred
//! times as long if it brings that in `STALL`.
//!
//! usage: slow_disk FOLDER MILLISECONDS

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;
use std::{env, thread};

/// More than any server here has reads in flight.
const THREADS: u16 = 160;

const ROOT: u64 = 1;
const EIO: i32 = 5;
const ENOSYS: i32 = 38;

/// How long the kernel may keep names and attributes.
const VALID_SECONDS: u64 = 3600;

struct Disk {
    /// By node, which is the number of the inode.
    paths: Mutex<HashMap<u64, PathBuf>>,
    delay: Duration,
    fail: Option<String>,
    stall: Option<String>,
}

fn main() -> io::Result<()> {
    let [_, folder, delay] = &env::args().collect::<Vec<_>>()[..] else { panic!("two arguments are needed") };
    let disk = &Disk {
        paths: HashMap::from([(ROOT, folder.into())]).into(),
        delay: Duration::from_millis(delay.parse().expect("a number")),
        fail: env::var("FAIL").ok(),
        stall: env::var("STALL").ok(),
    };
    let device = &File::from(io::stdin().as_fd().try_clone_to_owned()?);
    thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(move || disk.serve(device)))));
    Ok(())
}

impl Disk {
    fn serve(&self, mut device: &File) {
        let (mut request, mut reply) = (vec![0; 1 << 16], Vec::new());
        while let Ok(length) = device.read(&mut request) {
            let (operation, node) = (number(&request[4..8]), number(&request[16..24]));
            // Forgetting a node and interrupting a request have no reply.
            if matches!(operation, 2 | 36 | 42) {
                continue;
            }
            reply.resize(16, 0);
            let outcome = self.answer(operation, node, &request[40..length], &mut reply);
            let error = outcome.inspect_err(|_| reply.truncate(16)).err().and_then(|it| it.raw_os_error());
            let header = [(reply.len() as u32).to_le_bytes(), (-error.unwrap_or(0)).to_le_bytes()].concat();
            reply[..16].copy_from_slice(&[&header, &request[8..16]].concat());
            // It fails only if the caller has gone.
            let _ = device.write(&reply);
        }
    }

    /// The numbers and layouts are those of linux/fuse.h, version 7.31.
    fn answer(&self, operation: u64, node: u64, body: &[u8], reply: &mut Vec<u8>) -> io::Result<()> {
        let path = self.paths.lock().unwrap().get(&node).cloned().unwrap_or_default();
        let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
        match operation {
            // Start: reads may overlap, as many as there are threads.
            26 => {
                let (read_ahead, threads) = (number(&body[8..12]) as u32, u32::from(THREADS));
                reply.extend(words(&[7, 31, read_ahead, 1 | 1 << 18, threads << 16 | threads, 4096]));
                reply.resize(16 + 64, 0);
            }
            // Look up.
            1 => {
                let path = path.join(OsStr::from_bytes(&body[..body.len() - 1]));
                let file = path.metadata()?;
                self.paths.lock().unwrap().insert(file.ino(), path);
                reply.extend([file.ino(), 0, VALID_SECONDS, VALID_SECONDS, 0].map(u64::to_le_bytes).concat());
                reply.extend(attributes(&file));
            }
            // Get attributes.
            3 => {
                reply.extend([VALID_SECONDS, 0].map(u64::to_le_bytes).concat());
                reply.extend(attributes(&path.metadata()?));
            }
            // Open, keeping the cached pages.
            14 => reply.extend(words(&[0, 0, 2, 0])),
            // Read.
            15 => {
                reply.resize(16 + number(&body[16..20]) as usize, 0);
                let length = File::open(path)?.read_at(&mut reply[16..], number(&body[8..16]))?;
                reply.truncate(16 + length);
                let has = |text: &Option<String>| {
                    text.as_ref().is_some_and(|text| reply.windows(text.len()).any(|it| it == text.as_bytes()))
                };
                thread::sleep(self.delay * if has(&self.stall) { 100 } else { 1 });
                if has(&self.fail) {
                    return Err(io::Error::from_raw_os_error(EIO));
                }
            }
            // Release.
            18 => {}
            _ => return Err(io::Error::from_raw_os_error(ENOSYS)),
        }
        Ok(())
    }
}

fn attributes(file: &Metadata) -> Vec<u8> {
    let time = file.mtime() as u64;
    let wide = [file.ino(), file.len(), file.blocks(), time, time, time].map(u64::to_le_bytes);
    let narrow = [0, 0, 0, file.mode(), 1, file.uid(), file.gid(), 0, 4096, 0].map(u32::to_le_bytes);
    [wide.concat(), narrow.concat()].concat()
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
