// Runs a CUDA grid on one CPU thread, with a fiber for each of a block's threads.
//
// The kernels are compiled with -fsanitize=thread,alignment but linked against this file instead of
// the sanitizers' libraries. So each load and store calls check_access first, which knows the exact
// extent of every argument, and a fault ends the launch without ending the process.
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <map>
#include <numeric>
#include <random>
#include <string>
#include <vector>

#include "cuda_on_host.h"

// From the linker: the part of this library in which `static` puts shared memory.
extern "C" __attribute__((visibility("hidden"))) char __bss_start[], _end[];

namespace emulator {
namespace {

constexpr unsigned kWarp = 32, kMostThreads = 1024, kNobody = ~0u, kSeveral = ~1u;
constexpr std::size_t kStackBytes = (64 << 10) + 320;  // Odd, to spread stacks over the cache.

struct Extent {
  std::uintptr_t begin, end;
  bool holds(std::uintptr_t address, std::size_t bytes) const {
    return begin <= address && address + bytes <= end;
  }
};

struct Launch {
  unsigned kernel, blocks, first_block, threads, seed, extent_count;
  const std::uint64_t* arguments;
  const Extent* extents;
};

enum class State { kRunnable, kAtShuffle, kAtBarrier, kFinished };

using Place = void* [5];  // As __builtin_setjmp saves it.

struct Fiber {
  Place resume;
  char* stack = nullptr;
  bool parked = false;  // At the top of fiber_main, and not abandoned in a faulty launch.
  State state;
  unsigned shuffles;
  double offered[2];  // Two, since a lane may reach the next shuffle before others have read.
};

// Who has touched a word of shared memory since the last barrier.
struct SharedWord {
  unsigned writer = kNobody, reader = kNobody;
};

Launch launch;
Fiber fibers[kMostThreads];
Place scheduler;
unsigned block, thread;
std::map<std::uintptr_t, SharedWord> shared_words;
std::string fault;

// These switch stacks with no system call, unlike swapcontext. Other fibers run inside them, and
// noipa stops the compiler from concluding that memory cannot have changed meanwhile.
[[noreturn]] __attribute__((noipa)) void jump_to(Place place) { __builtin_longjmp(place, 1); }

__attribute__((noipa)) void wait_in(State state) {
  fibers[thread].state = state;
  if (!__builtin_setjmp(fibers[thread].resume)) jump_to(scheduler);
}

void record_fault(const char* what) {
  fault = what + (" in block " + std::to_string(block) + ", thread " + std::to_string(thread));
}

[[noreturn]] void abandon(const char* what) {
  record_fault(what);
  jump_to(scheduler);
}

void fiber_main() {
  for (;;) {
    fibers[thread].parked = false;
    kernels[launch.kernel].call();
    fibers[thread].parked = true;
    wait_in(State::kFinished);
  }
}

__attribute__((noipa)) void start_afresh(Fiber& fiber) {
  if (!fiber.stack) fiber.stack = new char[kStackBytes];
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {fiber.stack, 0, kStackBytes};
  context.uc_link = nullptr;
  makecontext(&context, fiber_main, 0);
  setcontext(&context);
}

__attribute__((noipa)) void run_until_it_waits(unsigned index) {
  thread = index;
  if (__builtin_setjmp(scheduler)) return;
  Fiber& fiber = fibers[thread];
  if (fiber.parked || fiber.state != State::kRunnable) jump_to(fiber.resume);
  start_afresh(fiber);
}

std::vector<unsigned> shuffled(unsigned begin, unsigned end, std::minstd_rand& random) {
  std::vector<unsigned> order(end - begin);
  std::iota(order.begin(), order.end(), begin);
  std::shuffle(order.begin(), order.end(), random);
  return order;
}

unsigned count_in(State state, unsigned begin, unsigned end) {
  return std::count_if(fibers + begin, fibers + end, [=](auto& f) { return f.state == state; });
}

// A warp runs all the way to the next barrier before another starts: the worst skew a GPU allows.
void run_warp(unsigned first, std::minstd_rand& random) {
  const auto lanes = shuffled(first, first + kWarp, random);
  for (;;) {
    for (unsigned lane : lanes) {
      run_until_it_waits(lane);
      if (!fault.empty()) return;
    }
    const unsigned shuffling = count_in(State::kAtShuffle, first, first + kWarp);
    if (shuffling == 0) return;
    if (shuffling != kWarp) return record_fault("a shuffle that part of the warp missed");
  }
}

void run_block(std::minstd_rand& random) {
  shared_words.clear();
  for (unsigned k = 0; k < launch.threads; ++k) {
    fibers[k].state = State::kRunnable;
    fibers[k].shuffles = 0;
  }
  for (;;) {
    for (unsigned warp : shuffled(0, launch.threads / kWarp, random)) {
      run_warp(warp * kWarp, random);
      if (!fault.empty()) return;
    }
    const unsigned waiting = count_in(State::kAtBarrier, 0, launch.threads);
    if (waiting == 0) return;
    if (waiting != launch.threads) return record_fault("a barrier that part of the block missed");
    for (auto& word : shared_words) word.second = {};
  }
}

void check_shared_word(std::uintptr_t address, bool write) {
  if (!write && !shared_words.count(address)) abandon("a race: shared memory read before written");
  SharedWord& word = shared_words[address];
  const auto other = [](unsigned who) { return who != kNobody && who != thread; };
  if (other(word.writer) || (write && other(word.reader)))
    abandon("a race: shared memory used by two threads with no barrier between");
  if (write) word.writer = thread;
  if (!write) word.reader = other(word.reader) ? kSeveral : thread;
}

template <class T>
Extent extent_of(const T* begin, std::size_t count) {
  return {std::uintptr_t(begin), std::uintptr_t(begin + count)};
}

void check_access(const void* pointer, std::size_t bytes, bool write) {
  const auto address = std::uintptr_t(pointer);
  for (unsigned k = 0; k < launch.extent_count; ++k)
    if (launch.extents[k].holds(address, bytes)) return;
  if (extent_of(fibers[thread].stack, kStackBytes).holds(address, bytes)) return;
  if (!extent_of(__bss_start, _end - __bss_start).holds(address, bytes))
    abandon(write ? "a store out of bounds" : "a load out of bounds");
  for (std::size_t offset = 0; offset < bytes; offset += 4)
    check_shared_word(address + offset, write);
}

}  // namespace

const void* arguments() { return launch.arguments; }
Index thread_index() { return {thread}; }
Index block_index() { return {block}; }
Index grid_size() { return {launch.blocks}; }
void synchronise_block() { wait_in(State::kAtBarrier); }

double shuffle_down(unsigned mask, double value, unsigned lanes) {
  if (mask != ~0u) abandon("a shuffle with a partial mask, which is not emulated,");
  const unsigned turn = fibers[thread].shuffles++ % 2;
  fibers[thread].offered[turn] = value;
  wait_in(State::kAtShuffle);
  return thread % kWarp + lanes < kWarp ? fibers[thread + lanes].offered[turn] : value;
}

#define EXPORT extern "C" __attribute__((visibility("default")))

EXPORT const char* kernel_name(unsigned index) { return kernels[index].name; }
EXPORT const char* kernel_signature(unsigned index) { return kernels[index].signature; }

// Returns the first fault, or "".
EXPORT const char* run_grid(const Launch* request) {
  launch = *request;
  fault.clear();
  if (launch.threads % kWarp || launch.threads > kMostThreads) return "a bad block size";
  std::minstd_rand random(launch.seed + 1);
  for (unsigned index : shuffled(launch.first_block, launch.blocks, random)) {
    block = index;
    run_block(random);
    if (!fault.empty()) break;
  }
  return fault.c_str();
}

// ---- The calls that the sanitizers' instrumentation makes

#define HOOKS(bytes)                                                               \
  extern "C" void __tsan_read##bytes(void* at) { check_access(at, bytes, false); } \
  extern "C" void __tsan_write##bytes(void* at) { check_access(at, bytes, true); }

HOOKS(4)
HOOKS(8)
HOOKS(16)
extern "C" void __tsan_read_range(void* at, std::size_t bytes) { check_access(at, bytes, false); }
extern "C" void __tsan_write_range(void* at, std::size_t bytes) { check_access(at, bytes, true); }
extern "C" void __tsan_init() {}
extern "C" void __tsan_func_entry(void*) {}
extern "C" void __tsan_func_exit() {}
extern "C" void __ubsan_handle_type_mismatch_v1(void*, void*) { abandon("a misaligned access"); }

}  // namespace emulator
