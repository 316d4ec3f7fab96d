// Finding the functions of glibc's libmvec, which compute exp, log and the like on a whole vector.
//
// It is looked for at run time, so that this library links against nothing. Where it is absent, or
// is too old to have a function, the interpreter calls the C library for one lane at a time.
#pragma once

#include <dlfcn.h>

#include <string>

namespace perpax {

// The address of `name` for `lanes` numbers of `bytes` each, or null. `abi` is the letter that the
// x86 vector function ABI has for the instruction set.
inline void* VectorFunction(char abi, int lanes, int bytes, int operands, const char* name) {
  static void* const library = dlopen("libmvec.so.1", RTLD_NOW | RTLD_LOCAL);
  const std::string symbol = std::string("_ZGV") + abi + "N" + std::to_string(lanes) +
                             std::string(operands, 'v') + "_" + name + (bytes == 4 ? "f" : "");
  return library ? dlsym(library, symbol.c_str()) : nullptr;
}

}  // namespace perpax
