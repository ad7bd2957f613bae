//! A driver of the tests' own fills queues as the NVMe base specification lays them out, and knows
//! which events each step must give.

use std::os::unix::fs::FileExt;

use fastrand::Rng;

use super::*;

const RAM_BYTES: u64 = 16 << 20;
const QUEUE_ENTRIES: u64 = 5;
/// Each queue has a page, at this address and the next ones: two for I/O, behind the admin queue.
const SUBMISSION_QUEUES: u64 = 0x1000;
const COMPLETION_QUEUES: u64 = 0x4000;
const FIRST_FREE_PAGE: u64 = 0x10_000;

#[derive(Debug, PartialEq)]
enum Seen {
    Write { address: u64, data: Vec<u8> },
    Sync { writes: Vec<u64>, is_flush: bool },
}

/// What the completion of a command does.
enum Submitted {
    Write { numbers: Vec<u64>, is_fua: bool },
    Flush { covered: Vec<u64> },
    Read,
}

struct Driver {
    random: Rng,
    memory: Memory,
    controller: Controller,
    sector_bytes: u64,
    /// How many entries each queue has had.
    submitted: [u64; 3],
    completed: [u64; 3],
    /// With their queue and their identifier.
    in_flight: Vec<(u64, u64, Submitted)>,
    /// The writes that have completed, and are not durable.
    cached: Vec<u64>,
    writes: u64,
    free_page: u64,
}

impl Driver {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let sector_bytes = random.choice([512, 4096]).unwrap();
        let file = tempfile::tempfile().unwrap();
        file.set_len(RAM_BYTES).unwrap();
        let mut driver = Self {
            random,
            memory: Memory { file, ram_bytes: RAM_BYTES },
            controller: Controller::new(sector_bytes),
            sector_bytes,
            submitted: [0; 3],
            completed: [0; 3],
            in_flight: Vec::new(),
            cached: Vec::new(),
            writes: 0,
            free_page: FIRST_FREE_PAGE,
        };
        driver.store(0x24, (QUEUE_ENTRIES - 1) * 0x1_0001).unwrap();
        driver.store(0x28, SUBMISSION_QUEUES).unwrap();
        for queue in [1, 2] {
            for (opcode, queues) in [(0x05, COMPLETION_QUEUES), (0x01, SUBMISSION_QUEUES)] {
                let size_and_number = (QUEUE_ENTRIES - 1) << 16 | queue;
                driver.enqueue(0, [opcode, 0, 0, queues + queue * 4096, 0, size_and_number, 0, 0]);
                assert_eq!(driver.ring(0).unwrap(), []);
            }
        }
        driver
    }

    fn store(&mut self, register: u64, value: u64) -> Result<Vec<Seen>> {
        let mut seen = Vec::new();
        self.controller.store(register, value, &self.memory, &mut |event| {
            seen.push(match event {
                Event::DiskWrite { address, data } => {
                    assert!(data.len() as u64 <= MAX_WRITE_BYTES);
                    assert!(address.checked_add(data.len() as u64).is_some());
                    Seen::Write { address, data: data.into() }
                }
                Event::DiskSync { writes, is_flush } => {
                    Seen::Sync { writes: writes.into(), is_flush }
                }
                other => panic!("{other:?}"),
            });
            Ok(())
        })?;
        Ok(seen)
    }

    fn put_words(&self, address: u64, words: &[u64]) {
        let bytes = Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
        self.memory.file.write_all_at(&bytes, address).unwrap();
    }

    fn enqueue(&mut self, queue: u64, command: [u64; 8]) {
        let slot = self.submitted[queue as usize] % QUEUE_ENTRIES;
        self.put_words(SUBMISSION_QUEUES + queue * 4096 + slot * 64, &command);
        self.submitted[queue as usize] += 1;
    }

    fn ring(&mut self, queue: u64) -> Result<Vec<Seen>> {
        self.store(0x1000 + 8 * queue, self.submitted[queue as usize] % QUEUE_ENTRIES)
    }

    /// One that does not follow the last.
    fn page(&mut self) -> u64 {
        self.free_page += 4096 * self.random.u64(2..4);
        self.free_page
    }

    /// Spreads data over pages, and gives the two PRP entries of its command.
    fn put_as_prp(&mut self, data: &[u8]) -> [u64; 2] {
        let offset = self.random.choice([0, 4, 512, 4092]).unwrap();
        let (first, rest) = data.split_at(data.len().min(4096 - offset));
        let first_address = self.page() + offset as u64;
        self.memory.file.write_all_at(first, first_address).unwrap();
        let mut pages = Vec::new();
        for part in rest.chunks(4096) {
            pages.push(self.page());
            self.memory.file.write_all_at(part, self.free_page).unwrap();
        }
        if pages.len() <= 1 {
            return [first_address, pages.pop().unwrap_or(0)];
        }
        // The list starts so late in its page that it may have to go on in another.
        let room = self.random.usize(1..8);
        let list = self.page() + 4096 - 8 * room as u64;
        if pages.len() > room {
            let next_list = self.page();
            self.put_words(next_list, &pages.split_off(room - 1));
            pages.push(next_list);
        }
        self.put_words(list, &pages);
        [first_address, list]
    }

    /// Cuts data into blocks, and gives the descriptor of its command.
    fn put_as_sgl(&mut self, mut data: &[u8]) -> [u64; 2] {
        let mut blocks = Vec::new();
        while !data.is_empty() {
            let block = data.split_off(..data.len().min(self.random.usize(1..4096))).unwrap();
            blocks.push([self.page(), block.len() as u64]);
            self.memory.file.write_all_at(block, self.free_page).unwrap();
        }
        // From the last segment, which has type 3, to the first.
        let mut kind = 3;
        while blocks.len() > 1 {
            let segment = blocks.split_off(self.random.usize(..blocks.len() - 1));
            let address = self.page();
            self.put_words(address, segment.as_flattened());
            blocks.push([address, kind << 60 | (16 * segment.len() as u64)]);
            kind = 2;
        }
        blocks[0]
    }

    /// Gives a command for a queue, and the events of its submission.
    fn random_command(&mut self, queue: u64) -> ([u64; 8], Vec<Seen>) {
        let opcode = self.random.choice([0x00, 0x01, 0x01, 0x01, 0x02, 0x08]).unwrap();
        let most_bytes = if opcode == 0x08 { 2 << 20 } else { 40_960 };
        let sectors =
            1 + (self.random.u64(..most_bytes / self.sector_bytes) >> self.random.u32(..4));
        let (first_sector, is_fua) = (self.random.u64(..1 << 40), self.random.u8(..4) == 0);
        let mut data = vec![0; (sectors * self.sector_bytes) as usize];
        let (has_sgl, mut pointer) = (self.random.bool(), [0; 2]);
        if opcode == 0x01 {
            self.random.fill(&mut data);
            pointer = if has_sgl { self.put_as_sgl(&data) } else { self.put_as_prp(&data) };
        }
        let mut events = Vec::new();
        let submitted = match opcode {
            0x00 => Submitted::Flush { covered: self.cached.clone() },
            0x02 => Submitted::Read,
            _ => {
                let addresses = (first_sector * self.sector_bytes..).step_by(512 << 10);
                for (address, data) in addresses.zip(data.chunks(512 << 10)) {
                    events.push(Seen::Write { address, data: data.into() });
                }
                let numbers = Vec::from_iter((self.writes..).take(events.len()));
                self.writes += events.len() as u64;
                Submitted::Write { numbers, is_fua }
            }
        };
        // Two queues may use the same identifier.
        let identifier = self.submitted[queue as usize];
        self.in_flight.push((queue, identifier, submitted));
        let first = opcode | u64::from(has_sgl) << 14 | identifier << 16 | 1 << 32;
        let count = (sectors - 1) | u64::from(is_fua) << 30;
        ([first, 0, 0, pointer[0], pointer[1], first_sector, count, 0], events)
    }

    fn submit_some(&mut self) {
        let (queue, mut expected) = (self.random.u64(1..3), Vec::new());
        self.free_page = FIRST_FREE_PAGE;
        for _ in 0..self.random.u64(..QUEUE_ENTRIES) {
            let (command, events) = self.random_command(queue);
            self.enqueue(queue, command);
            expected.extend(events);
        }
        assert!(self.ring(queue).unwrap() == expected);
    }

    /// Commands complete in any order.
    fn complete_one(&mut self) {
        let chosen = self.random.usize(..self.in_flight.len());
        let (queue, identifier, submitted) = self.in_flight.remove(chosen);
        let expected = match submitted {
            Submitted::Read => None,
            Submitted::Write { numbers, is_fua: true } => {
                Some(Seen::Sync { writes: numbers, is_flush: false })
            }
            Submitted::Write { numbers, .. } => {
                self.cached.extend(numbers);
                None
            }
            Submitted::Flush { mut covered } => {
                covered.sort_unstable();
                self.cached.retain(|write| !covered.contains(write));
                Some(Seen::Sync { writes: covered, is_flush: true })
            }
        };
        assert_eq!(self.post_completion(queue, identifier, 0).unwrap(), expected.as_slice());
    }

    fn post_completion(&mut self, queue: u64, identifier: u64, status: u64) -> Result<Vec<Seen>> {
        let count = self.completed[queue as usize];
        let phase = 1 - count / QUEUE_ENTRIES % 2;
        let entry = [0, queue << 16 | identifier << 32 | phase << 48 | status << 49];
        self.put_words(COMPLETION_QUEUES + queue * 4096 + count % QUEUE_ENTRIES * 16, &entry);
        self.completed[queue as usize] += 1;
        self.store(0x1004 + 8 * queue, (count + 1) % QUEUE_ENTRIES)
    }

    /// Small, within the memory, at the end of all addresses, or anything.
    fn random_word(&mut self) -> u64 {
        let random = &mut self.random;
        match random.u8(..5) {
            0 => random.u64(..16),
            1 => random.u64(..RAM_BYTES),
            2 => u64::MAX - random.u64(..4096),
            3 => random.u64(..4) << 60 | random.u64(..1 << 32),
            _ => random.u64(..),
        }
    }
}

#[test]
fn commands_give_their_data_and_completions_make_the_right_writes_durable() {
    for seed in 0..20 {
        let mut driver = Driver::new(seed);
        for _ in 0..100 {
            if driver.in_flight.is_empty() || driver.random.u8(..3) == 0 {
                driver.submit_some();
            } else {
                driver.complete_one();
            }
        }
        assert!(driver.writes > 10);
    }
}

#[test]
fn a_command_that_fails_is_an_error() {
    let mut driver = Driver::new(1);
    driver.enqueue(1, [7 << 16, 0, 0, 0, 0, 0, 0, 0]);
    driver.ring(1).unwrap();
    assert!(driver.post_completion(1, 7, 0x80).is_err());
}

#[test]
fn damaged_commands_and_registers_give_an_error_or_writes_within_their_limits() {
    let mut errors = 0;
    for seed in 0..100 {
        let mut driver = Driver::new(seed);
        for _ in 0..20 {
            driver.free_page = FIRST_FREE_PAGE;
            let (mut command, _) = driver.random_command(1);
            let field = driver.random.choice([0, 3, 4, 5, 6]).unwrap();
            command[field] = driver.random_word();
            // Up to 256 MiB of zeroes are no damage, and would only take time.
            if command[0] as u8 == 0x08 {
                command[6] &= !0xff00;
            }
            let queue = driver.random.choice([0, 1, 1, 1]).unwrap();
            driver.enqueue(queue, command);
            errors += usize::from(driver.ring(queue).is_err());
        }
        for _ in 0..10 {
            let registers = [0x24, 0x28, 0x1000, 0x1008, 0x100c, driver.random.u64(..0x2000)];
            let (register, value) =
                (driver.random.choice(registers).unwrap(), driver.random_word());
            errors += usize::from(driver.store(register, value).is_err());
        }
    }
    assert!(errors > 200, "{errors}");
}

#[test]
fn a_list_that_leads_back_to_itself_is_an_error() {
    for descriptors in [1, 1 << 15] {
        let mut driver = Driver::new(1);
        let segment = [FIRST_FREE_PAGE, 2 << 60 | (16 * descriptors as u64)];
        driver.put_words(FIRST_FREE_PAGE, &segment.repeat(descriptors));
        driver.enqueue(1, [0x01 | 1 << 14, 0, 0, segment[0], segment[1], 0, 0, 0]);
        assert!(driver.ring(1).is_err());
    }
}
