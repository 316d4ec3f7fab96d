// The Python module. It takes calls from NumPy through the buffer protocol, and gives library.py
// what it needs to register the handlers of xla.cc.
#include <pyconfig.h>
#ifndef Py_GIL_DISABLED  // free-threaded Python has no stable ABI
#define Py_LIMITED_API 0x030B0000
#endif
#include <Python.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <new>
#include <vector>

#include "../first_stage/constants.h"
#include "../interpreter/program.h"
#include "../runtime/interface.h"
#include "../runtime/threads.h"
#include "call.h"

extern "C" void perpax_call(), perpax_program();

namespace perpax {
namespace {

// Borrows the memory of the arguments for the length of a call.
class Borrowed {
 public:
  ~Borrowed() {
    for (int i = 0; i < held_; ++i) PyBuffer_Release(&buffers_[i]);
  }

  // False unless `object` is None, a Python number, or an aligned row-major array. A number takes
  // the type of `like`.
  bool Take(PyObject* object, View& view, const View& like, bool writable) {
    if (object == Py_None) return true;
    if (!writable && (PyFloat_CheckExact(object) || PyLong_CheckExact(object))) {
      const double value = PyFloat_AsDouble(object);
      Number& number = numbers_[made_++];
      if (like.type == 'd')
        number.wide = value;
      else
        number.narrow = value;
      view.data = &number;
      view.type = like.type ? like.type : '?';
      return !PyErr_Occurred();
    }
    Py_buffer& buffer = buffers_[held_];
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (writable ? PyBUF_WRITABLE : 0);
    if (PyObject_GetBuffer(object, &buffer, flags)) return false;
    ++held_;
    if (!buffer.format[0] || buffer.format[1]) return false;
    view.data = buffer.buf;
    view.type = buffer.format[0];
    view.rank = buffer.ndim;
    static_assert(sizeof(Py_ssize_t) == sizeof(int64_t));
    view.dims = reinterpret_cast<const int64_t*>(buffer.shape);
    return reinterpret_cast<uintptr_t>(buffer.buf) % buffer.itemsize == 0;
  }

 private:
  union Number {
    double wide;
    float narrow;
  } numbers_[Call::kInputs];
  Py_buffer buffers_[Call::kInputs + Call::kOutputs];
  int held_ = 0, made_ = 0;
};

// The headers of Python 3.12.1 and 3.13.0 define Py_RETURN_NONE without a new reference, which
// Python 3.11 needs.
PyObject* NewNone() { return Py_NewRef(Py_None); }

// Takes the arrays of a tuple into `views`. Numbers take the type of the call's first input.
bool TakeAll(PyObject* tuple, View* views, bool writable, const Call& call, Borrowed& borrowed) {
  for (Py_ssize_t i = 0, count = PyTuple_Size(tuple); i < count; ++i)
    if (!borrowed.Take(PyTuple_GetItem(tuple, i), views[i], call.in[0], writable)) return false;
  return true;
}

// Runs the call without Python's lock, which it takes back now and then to look for Ctrl-C.
const char* RunUnlocked(const Call& call) {
  PyThreadState* thread = PyEval_SaveThread();
  const auto interrupted = [&] {
    PyEval_RestoreThread(thread);
    const bool signalled = PyErr_CheckSignals();
    thread = PyEval_SaveThread();
    return signalled;
  };
  try {
    const char* fault = call.Run(interrupted);
    PyEval_RestoreThread(thread);
    return fault;
  } catch (const std::bad_alloc&) {
    PyEval_RestoreThread(thread);
    PyErr_NoMemory();
    return nullptr;
  }
}

// call(routine, threads, settings, inputs, outputs), where the last three are tuples. It returns as
// text why the arrays cannot be taken, or else how many problems the first stage leaves to Python.
PyObject* RunCall(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  const auto fits = [&](int i, size_t most) {
    return PyTuple_Check(arguments[i]) && size_t(PyTuple_Size(arguments[i])) <= most;
  };
  if (count != 5 || !fits(2, Call::kSettings) || !fits(3, Call::kInputs) ||
      !fits(4, Call::kOutputs))
    return PyErr_Format(PyExc_TypeError, "call takes two numbers and three short tuples");
  Call call;
  call.routine = PyLong_AsLong(arguments[0]);
  call.cores = PyLong_AsLong(arguments[1]);
  for (Py_ssize_t i = 0, size = PyTuple_Size(arguments[2]); i < size; ++i)
    call.settings[i] = PyLong_AsLong(PyTuple_GetItem(arguments[2], i));
  if (PyErr_Occurred()) return nullptr;

  Borrowed borrowed;
  if (!TakeAll(arguments[3], call.in, /*writable=*/false, call, borrowed) ||
      !TakeAll(arguments[4], call.out, /*writable=*/true, call, borrowed)) {
    PyErr_Clear();
    return PyUnicode_FromString("an array is not aligned and row-major");
  }
  if (const char* fault = RunUnlocked(call)) return PyUnicode_FromString(fault);
  if (PyErr_Occurred()) return nullptr;
  if (call.routine != Call::kStage) return PyLong_FromLong(0);
  const View& statuses = call.out[Stage::status];
  const int32_t* first = statuses.as<int32_t>();
  return PyLong_FromLongLong(std::count_if(first, first + statuses.count(), IsLeft));
}

template <class F>
bool Find(PyObject* capsules, char prefix, const char* routine, F*& address) {
  char name[8];
  std::snprintf(name, sizeof name, "%c%s", prefix, routine);
  PyObject* capsule = PyDict_GetItemString(capsules, name);
  const char* signature = capsule ? PyCapsule_GetName(capsule) : nullptr;
  if (!signature || !std::strstr(signature, "int *")) return false;
  address = reinterpret_cast<F*>(PyCapsule_GetPointer(capsule, signature));
  return address != nullptr;
}

template <class T>
bool FindAll(PyObject* capsules, char prefix) {
  using L = LapackRoutines<T>;
  return Find(capsules, prefix, "getrf", L::getrf) && Find(capsules, prefix, "getrs", L::getrs) &&
         Find(capsules, prefix, "potrf", L::potrf) && Find(capsules, prefix, "potrs", L::potrs);
}

// use_lapack(capsules) takes the routines that SciPy's cython_lapack and cython_blas export.
PyObject* UseLapack(PyObject*, PyObject* capsules) {
  if (FindAll<float>(capsules, 's') && FindAll<double>(capsules, 'd') &&
      Find(capsules, 'd', "gemm", Blas::gemm))
    return NewNone();
  return PyErr_Format(PyExc_OSError, "SciPy has no LAPACK with 32-bit integers");
}

// Calls look_up(name), and reads the numbers that it returns. False, with the error set, if not.
bool LookUp(PyObject* look_up, const char* name, std::vector<double>& numbers) {
  PyObject* found = PyObject_CallFunction(look_up, "s", name);
  if (!found) return false;
  numbers.clear();
  for (Py_ssize_t i = 0, count = PyTuple_Size(found); i < count; ++i)
    numbers.push_back(PyFloat_AsDouble(PyTuple_GetItem(found, i)));
  Py_DECREF(found);
  if (numbers.empty() && !PyErr_Occurred()) PyErr_Format(PyExc_ValueError, "%s is empty", name);
  return !PyErr_Occurred();
}

// use_constants(look_up) sets those of constants.h. look_up(name) returns a tuple, which starts
// with the value for float64 and ends with that for float32.
PyObject* UseConstants(PyObject*, PyObject* look_up) {
  std::vector<double> numbers;
#define PERPAX_SET(name)                                \
  if (!LookUp(look_up, #name, numbers)) return nullptr; \
  name<double> = numbers.front();                       \
  name<float> = numbers.back();
  PERPAX_CONSTANTS(PERPAX_SET)
#undef PERPAX_SET
  return LookUp(look_up, "kCoverTable", kCoverTable) ? NewNone() : nullptr;
}

PyObject* LimitThreads(PyObject*, PyObject* count) {
  Cores::limit = std::max(PyLong_AsLong(count), 1L);
  return PyErr_Occurred() ? nullptr : NewNone();
}

PyObject* Handlers(PyObject*, PyObject*) {
  const auto wrap = [](void (*handler)()) {
    return PyCapsule_New(reinterpret_cast<void*>(handler), nullptr, nullptr);
  };
  return Py_BuildValue("{sNsN}", "call", wrap(perpax_call), "program", wrap(perpax_program));
}

PyObject* NameOfInstructionSet(PyObject*, PyObject*) {
  return PyUnicode_FromString(InstructionSetInUse()->name);
}

// use_instruction_set(name) returns whether this machine can run it. No solve may be under way.
PyObject* UseInstructionSet(PyObject*, PyObject* name) {
  for (const InstructionSet& set : InstructionSets()) {
    if (!PyUnicode_CompareWithASCIIString(name, set.name)) {
      InstructionSetInUse() = &set;
      return PyBool_FromLong(true);
    }
  }
  return PyBool_FromLong(false);
}

PyObject* Operations(PyObject*, PyObject*) { return PyUnicode_FromString(kOperationNames); }

PyMethodDef methods[] = {{"call", reinterpret_cast<PyCFunction>(reinterpret_cast<void*>(RunCall)),
                          METH_FASTCALL, nullptr},
                         {"use_lapack", UseLapack, METH_O, nullptr},
                         {"use_constants", UseConstants, METH_O, nullptr},
                         {"limit_threads", LimitThreads, METH_O, nullptr},
                         {"handlers", Handlers, METH_NOARGS, nullptr},
                         {"instruction_set", NameOfInstructionSet, METH_NOARGS, nullptr},
                         {"use_instruction_set", UseInstructionSet, METH_O, nullptr},
                         {"operations", Operations, METH_NOARGS, nullptr},
                         {}};
PyModuleDef module = {
    PyModuleDef_HEAD_INIT, "_compiled", nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace perpax

PyMODINIT_FUNC PyInit__compiled() {
  PyObject* module = PyModule_Create(&perpax::module);
#ifdef Py_GIL_DISABLED  // the routines already run without the lock
  if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
  return module;
}
