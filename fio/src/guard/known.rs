//! The allow-list: the options and engines of fio whose effects on files are known.
//!
//! An option belongs in `HARMLESS` only if, by fio's source, it makes fio create, change or delete
//! no file or device that the job would otherwise leave alone. These are left out on purpose:
//! - `filetype` can make fio take a device for a file that is too short, and delete its node.
//! - `max_open_zones` and `job_max_open_zones` make it reset zones, even in a job that reads.
//! - `profile` brings jobs of its own.

use crate::{Job, Setting};

/// Each option that writes logs, with the kinds that their names have.
pub(crate) const LOGS: [(&str, &[&str]); 4] = [
    ("write_bw_log", &["bw"]),
    ("write_iops_log", &["iops"]),
    ("write_lat_log", &["lat", "slat", "clat"]),
    ("write_hist_log", &["clat_hist"]),
];

/// The options beside `LOGS` that lead to a path. Of each, fio must get only the setting that the
/// guard has seen, and not the earlier ones that this overrides.
pub(crate) const RESOLVED: [&str; 10] = [
    "directory",
    "filename",
    "replay_redirect",
    "mem",
    "iomem",
    "write_iolog",
    "merge_blktrace_file",
    "donorname",
    "exec_prerun",
    "exec_postrun",
];

/// The other options that the guard looks at.
const EXAMINED: &str = "
    arguments cgroup file_append filename_format filesize ioengine ioscheduler
    log_store_compressed name nrfiles offset offset_align offset_increment opendir per_job_logs
    program read_iolog rw size std_redirect unlink unlink_each_loop verify verify_dump
    verify_pattern verify_state_save zonemode";

/// The core's options, with their aliases.
const HARMLESS: &str = "
    allow_file_create allow_mounted_write allrandrepeat atomic ba block_error_percentiles
    blockalign blocksize_range blocksize_unaligned bs bs_is_seq_rand bs_unaligned bsrange bssplit
    buffer_compress_chunk buffer_compress_percentage buffer_pattern buffered bwavgtime
    cgroup_nodelete cgroup_weight clat_percentiles clocksource comm continue_on_error cpumask
    cpus_allowed cpus_allowed_policy create_fsync create_on_open create_only create_serialize
    data_placement dataplacement dedupe_global dedupe_mode dedupe_percentage
    dedupe_working_set_percentage description direct disable_bw disable_bw_measurement
    disable_clat disable_lat disable_slat disk_util do_verify dp_scheme end_fsync end_syncfs
    error_dump exit_what exitall exitall_on_error experimental_verify fadvise_hint fallocate
    fdatasync fdp fdp_pli fdp_pli_select file_service_type fill_device fill_fs flow flow_id
    flow_sleep flow_watermark fsync fsync_on_close gid gpu_dev_id group_reporting gtod_cpu
    gtod_reduce hugepage-size ignore_error ignore_zone_limits invalidate io_size io_submit_mode
    iodepth iodepth_batch iodepth_batch_complete iodepth_batch_complete_max
    iodepth_batch_complete_min iodepth_batch_submit iodepth_low iomem_align iopsavgtime
    job_start_clock_id kb_base lat_percentiles latency_percentile latency_run latency_target
    latency_window lockfile lockmem log_alternate_epoch log_alternate_epoch_clock_id log_avg_msec
    log_compression log_compression_cpus log_entries log_hist_coarseness log_hist_msec
    log_issue_time log_max_value log_offset log_prio log_unix_epoch log_window_value loops
    max_latency mem_align merge_blktrace_iters merge_blktrace_scalars new_group nice norandommap
    num_range numa_cpu_nodes numa_mem_policy number_ios numjobs openfiles overwrite
    percentage_random percentage_sequential percentile_list plid_select plids pre_read prio
    prioclass priohint ramp_size ramp_time random_distribution random_generator
    random_sequence_stride randrepeat randseed rate rate_cycle rate_ignore_thinktime rate_iops
    rate_iops_min rate_min rate_process ratecycle ratemin read_beyond_wp read_iolog_chunked
    recover_zbd_write_error refill_buffers replay_align replay_no_stall replay_scale replay_skip
    replay_time_scale runtime rw_sequencer rwmixcycle rwmixread rwmixwrite scramble_buffers
    serialize_overlap significant_figures slat_percentiles softrandommap spr_cs spr_num_regions
    spr_op sprandom ss ss_dur ss_interval ss_ramp startdelay stats steadystate
    steadystate_check_interval steadystate_duration steadystate_ramp_time stonewall sync
    sync_file_range thinkcycles thinktime thinktime_blocks thinktime_blocks_type thinktime_iotime
    thinktime_spin thread time_based trim_backlog trim_backlog_batch trim_percentage
    trim_verify_zero uid unified_rw_reporting unique_filename unit_base verify_async
    verify_async_cpus verify_backlog verify_backlog_batch verify_fatal verify_header_seed
    verify_interval verify_offset verify_only verify_pattern_interval verify_policy
    verify_state_load verify_write_sequence verifysort verifysort_nr wait_for write_barrier
    write_hint write_zone_remainder zero_buffers zone_reset_frequency zone_reset_threshold
    zonecapacity zonerange zonesize zoneskip";

/// The engines' options. Those that name a remote store are harmless since such an engine may only read.
const HARMLESS_OF_ENGINES: &str = "
    apptag apptag_mask bindname brick busy_poll busy_wait_polling cdb_len chunck_size chunk_size
    clientname clustername cmd_type cmdprio cmdprio_bssplit cmdprio_class cmdprio_hint
    cmdprio_percentage conf cont cpuchunks cpuload cpumode cuda_io deac direct_write_to_pmem
    exit_on_io_done fixedbufs force_async gpu_dev_ids grace_time hdfs_use_direct hdfsdirectory
    hipri hipri_percentage hostname http_host http_mode http_object_mode http_pass http_s3_key
    http_s3_keyid http_s3_region http_s3_security_token http_s3_sse_customer_algorithm
    http_s3_sse_customer_key http_s3_storage_class http_swift_auth_token http_user http_verbose
    https initiator inplace interface libaio_vectored libblkio_driver
    libblkio_force_enable_completion_eventfd libblkio_num_entries libblkio_path
    libblkio_pre_connect_props libblkio_pre_start_props libblkio_queue_size libblkio_vectored
    libblkio_wait_mode libblkio_write_zeroes_on_trim listen md_per_io_size mss namenode nfs_url
    nodelay nonvectored nowait object_class pi_act pi_chk pingpong pool port proto protocol
    rbd_encryption_format rbd_encryption_passphrase rbdname read_mode readfua registerfiles
    rocm_io serverip sg_write_mode single-instance single_instance skip_bad sqthread_poll
    sqthread_poll_cpu stat_type stream_id svcl thp touch_objects ttl uncached uri userspace_reap
    verb verify_bytchk verify_mode volume window_size write_mode writefua xnvme_admin xnvme_async
    xnvme_be xnvme_dev_nsid xnvme_dev_subnqn xnvme_iovec xnvme_mem xnvme_sync";

pub(super) fn unknown_options(job: &Job) -> impl Iterator<Item = &Setting> {
    let is_known = |key: &str| {
        RESOLVED.contains(&key)
            || LOGS.iter().any(|(log, _)| *log == key)
            || [EXAMINED, HARMLESS, HARMLESS_OF_ENGINES].iter().any(|list| has(list, key))
    };
    job.settings.iter().filter(move |setting| !is_known(&setting.key))
}

const FILE_ENGINES: &str = "
    aio dev-dax dircreate dirdelete dirstat e4defrag falloc filecreate filedelete filestat ftruncate
    io_uring io_uring_cmd libaio libcufile libhipfile libpmem libzbc linuxaio mmap mtd posixaio psync
    pvsync pvsync2 sg splice sync vsync";
const NO_STORAGE_ENGINES: &str = "cpuio exec null page_fault";
const READING_ENGINES: &str =
    "dfs gfapi gfapi_async http libblkio libhdfs libiscsi nbd nfs rdma xnvme";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Engine {
    /// Its `filename` is a path, and it writes nowhere else.
    Files,
    /// It opens no file.
    NoStorage,
    /// It has names of its own. In a job that only reads, it changes nothing on this machine.
    Reading,
    /// Even a job that reads may change what it names: `net` deletes the file at its socket's path.
    Unknown,
}

impl Engine {
    pub(crate) fn of(job: &Job) -> Self {
        match job.engine() {
            name if has(FILE_ENGINES, name) => Self::Files,
            name if has(NO_STORAGE_ENGINES, name) => Self::NoStorage,
            name if has(READING_ENGINES, name) => Self::Reading,
            _ => Self::Unknown,
        }
    }
}

fn has(list: &str, name: &str) -> bool {
    list.split_ascii_whitespace().any(|known| known == name)
}
