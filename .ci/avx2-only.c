// An LD_AUDIT library that answers CPUID as a plain AVX2 processor would. `avx2-only` builds it.
//
// The loader calls la_objopen before any code of a library runs. Each CPUID instruction that
// `sites.h` lists for that library becomes a breakpoint, in memory only, and `answer` emulates it.
#define _GNU_SOURCE
#include <cpuid.h>
#include <link.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <ucontext.h>
#include <unistd.h>

#define BIT(n) (1u << (n))
// The bits of leaf 7 for AVX-512 and AMX, and for GFNI, which arrived with them.
#define HIDDEN_EBX (BIT(16) | BIT(17) | BIT(21) | BIT(26) | BIT(27) | BIT(28) | BIT(30) | BIT(31))
#define HIDDEN_ECX (BIT(1) | BIT(6) | BIT(8) | BIT(11) | BIT(12) | BIT(14))
#define HIDDEN_EDX (BIT(2) | BIT(3) | BIT(8) | BIT(22) | BIT(23) | BIT(24) | BIT(25))

static const struct {
  dev_t device;
  ino_t inode;
  uintptr_t address;
} kSites[] = {
#include "sites.h"
};

// CPUID is 0f a2. Only its first byte is replaced, so the second tells it from other breakpoints.
enum { kBreakpoint = 0xcc, kSecondByte = 0xa2 };

static void answer(int number, siginfo_t* info, void* context) {
  greg_t* registers = ((ucontext_t*)context)->uc_mcontext.gregs;
  if (info->si_code != SI_KERNEL || *(unsigned char*)registers[REG_RIP] != kSecondByte) {
    signal(number, SIG_DFL);
    raise(number);
    return;
  }
  unsigned leaf = registers[REG_RAX], subleaf = registers[REG_RCX], a, b, c, d;
  __cpuid_count(leaf, subleaf, a, b, c, d);
  if (leaf == 7 && subleaf == 0) {
    b &= ~HIDDEN_EBX;
    c &= ~HIDDEN_ECX;
    d &= ~HIDDEN_EDX;
  } else if (leaf == 7 && subleaf == 1) {
    a = b = c = d = 0;  // AVX-VNNI, bfloat16 and AVX10 are here, and nothing as old as AVX2.
  }
  registers[REG_RAX] = a;
  registers[REG_RBX] = b;
  registers[REG_RCX] = c;
  registers[REG_RDX] = d;
  registers[REG_RIP] += 1;
}

static void plant_breakpoint(uintptr_t address) {
  size_t size = getpagesize();
  void* page = (void*)(address - address % size);
  if (mprotect(page, size, PROT_READ | PROT_WRITE | PROT_EXEC)) {
    perror("avx2-only: mprotect");
    _exit(1);
  }
  *(unsigned char*)address = kBreakpoint;
  mprotect(page, size, PROT_READ | PROT_EXEC);
}

unsigned la_version(unsigned version) {
  struct sigaction action = {.sa_sigaction = answer, .sa_flags = SA_SIGINFO};
  sigaction(SIGTRAP, &action, NULL);
  return version;
}

unsigned la_objopen(struct link_map* library, Lmid_t space, uintptr_t* cookie) {
  struct stat file;
  if (stat(library->l_name, &file)) return 0;
  for (size_t i = 0; i < sizeof kSites / sizeof *kSites; ++i) {
    if (kSites[i].device == file.st_dev && kSites[i].inode == file.st_ino) {
      plant_breakpoint(library->l_addr + kSites[i].address);
    }
  }
  return 0;
}
