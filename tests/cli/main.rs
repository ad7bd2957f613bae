//! The real binary, used as users do. Tests that need root or a tool are
//! ignored; `setup/test` installs the tools and runs them too.
#![cfg(test)]

mod account;
mod bad_input;
mod compare;
mod counters;
mod crash_app;
mod crash_check;
mod crash_fs;
mod crash_fuzz;
mod crash_input;
mod crash_papers;
mod crash_pmdk;
mod crash_ring;
mod crash_toy;
mod crash_tracer;
mod devices;
mod energy;
mod engines;
mod faults;
mod fio_agreement;
mod first_steps;
mod formats;
mod imports;
mod job_files;
mod kernel_module;
mod measure;
mod meter_faults;
mod meters;
mod method;
mod mitigation;
mod publishing;
mod rehearsal;
mod report;
mod resume;
mod shards;
mod shipping;
mod slurm;
mod support;
