/** System call numbers, as [x64, arm64]. */
type Numbers = readonly [number, number];

const ARCHITECTURES: Record<string, { column: 0 | 1; audit: number }> = {
  x64: { column: 0, audit: 0xc000003e },
  arm64: { column: 1, audit: 0xc00000b7 },
};
const CLONE: Numbers = [56, 220];
const SOCKET: Numbers = [41, 198];
const REFUSED: Record<string, Numbers> = {
  // In a namespace of its own a program could mount a file system with no size cap. A filter cannot read
  // clone3's flags; C libraries fall back on clone.
  unshare: [272, 97],
  setns: [308, 268],
  clone3: [435, 435],
  // Memory that belongs to no process, and so would not be counted.
  memfd_create: [319, 279],
  memfd_secret: [447, 447],
  shmget: [29, 194],
  msgget: [68, 186],
  // The kernel's key rings are shared with the host.
  add_key: [248, 217],
  request_key: [249, 218],
  keyctl: [250, 219],
  // Large parts of the kernel that a tool has no need of.
  ptrace: [101, 117],
  bpf: [321, 280],
  perf_event_open: [298, 241],
  userfaultfd: [323, 282],
  io_uring_setup: [425, 425],
};
/** Unix, IPv4, IPv6 and netlink: the families that a network namespace confines. */
const SOCKET_FAMILIES = [1, 2, 10, 16];

const [LOAD, IF_EQUAL, IF_AT_LEAST, IF_ANY_BIT, RETURN] = [0x20, 0x15, 0x35, 0x45, 0x06];
const [NUMBER, ARCHITECTURE, FIRST_ARGUMENT] = [0, 4, 16];
const [ALLOW, EPERM, ENOSYS] = [0x7fff0000, 0x50001, 0x50026];
const [X32_CALLS, CLONE_NEWUSER] = [0x40000000, 0x10000000];

type Instruction = [code: number, value: number, skipIfTrue?: number, skipIfFalse?: number];

const when = (test: number, value: number, then: Instruction[]): Instruction[] => [
  [test, value, 0, then.length],
  ...then,
];

/** The system call filter, as the classic BPF that `bwrap --seccomp` reads. */
export function seccompFilter(): Buffer {
  const architecture = ARCHITECTURES[process.arch];
  if (!architecture) throw new Error(`there is no system call filter for ${process.arch} processors`);
  const { column, audit } = architecture;
  const program: Instruction[] = [
    [LOAD, ARCHITECTURE],
    [IF_EQUAL, audit, 1, 0],
    [RETURN, ENOSYS],
    [LOAD, NUMBER],
    ...when(IF_AT_LEAST, X32_CALLS, [[RETURN, ENOSYS]]),
    ...Object.values(REFUSED).flatMap((numbers) => when(IF_EQUAL, numbers[column], [[RETURN, ENOSYS]])),
    ...when(IF_EQUAL, CLONE[column], [
      [LOAD, FIRST_ARGUMENT],
      ...when(IF_ANY_BIT, CLONE_NEWUSER, [[RETURN, EPERM]]),
      [RETURN, ALLOW],
    ]),
    ...when(IF_EQUAL, SOCKET[column], [
      [LOAD, FIRST_ARGUMENT],
      ...SOCKET_FAMILIES.flatMap((family) => when(IF_EQUAL, family, [[RETURN, ALLOW]])),
      [RETURN, EPERM],
    ]),
    [RETURN, ALLOW],
  ];
  const bytes = Buffer.alloc(program.length * 8);
  program.forEach(([code, value, skipIfTrue = 0, skipIfFalse = 0], index) => {
    bytes.writeUInt16LE(code, index * 8);
    bytes.set([skipIfTrue, skipIfFalse], index * 8 + 2);
    bytes.writeUInt32LE(value, index * 8 + 4);
  });
  return bytes;
}
