// The Python module: the way in from NumPy, and what library.py needs to set up the way from JAX.
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "../sparse/analysis.h"
#include "../runtime/interface.h"
#include "../dense/operation.h"
#include "../interpreter/program.h"

extern "C" void perpax_stage(), perpax_dense(), perpax_program(), perpax_sparse();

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
      like.type == 'd' ? void(number.wide = value) : void(number.narrow = value);
      view.data = &number, view.type = like.type ? like.type : '?';
      return !PyErr_Occurred();
    }
    Py_buffer& buffer = buffers_[held_];
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (writable ? PyBUF_WRITABLE : 0);
    if (PyObject_GetBuffer(object, &buffer, flags)) return false;
    ++held_;
    if (!buffer.format[0] || buffer.format[1]) return false;
    view.data = buffer.buf, view.type = buffer.format[0], view.rank = buffer.ndim;
    static_assert(sizeof(Py_ssize_t) == sizeof(int64_t));
    view.dims = reinterpret_cast<const int64_t*>(buffer.shape);
    return reinterpret_cast<uintptr_t>(buffer.buf) % buffer.itemsize == 0;
  }

 private:
  union Number {
    double wide;
    float narrow;
  } numbers_[Stage::kInputs];
  Py_buffer buffers_[int{Stage::kInputs} + Stage::kOutputs];
  int held_ = 0, made_ = 0;
};

// Without Python's lock. False, with the error set, if memory ran out.
template <class Body>
bool Unlocked(const Body& body) {
  bool done = true;
  Py_BEGIN_ALLOW_THREADS;
  try {
    body();
  } catch (const std::bad_alloc&) {
    done = false;
  }
  Py_END_ALLOW_THREADS;
  return done || PyErr_NoMemory();
}

// stage(*inputs, *outputs, inequalities, multipliers, variational, task, threads) returns
// how many problems are left, or as text why the arrays cannot be taken.
PyObject* RunStage(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  constexpr int kArrays = int{Stage::kInputs} + Stage::kOutputs;
  if (count != kArrays + 5)
    return PyErr_Format(PyExc_TypeError, "stage takes %d arguments", kArrays + 5);
  Stage stage;
  Borrowed borrowed;
  for (int i = 0; i < kArrays; ++i) {
    const bool output = i >= Stage::kInputs;
    View& view = output ? stage.out[i - Stage::kInputs] : stage.in[i];
    if (!borrowed.Take(arguments[i], view, stage.in[Stage::M], output))
      return PyErr_Clear(), PyUnicode_FromString("an array is not aligned and row-major");
  }
  long settings[5];
  for (int i = 0; i < 5; ++i) settings[i] = PyLong_AsLong(arguments[kArrays + i]);
  if (PyErr_Occurred()) return nullptr;
  stage.inequalities = settings[0], stage.multipliers = settings[1];
  stage.variational = settings[2], stage.task = settings[3], stage.cores = settings[4];
  if (const char* fault = stage.Fault()) return PyUnicode_FromString(fault);

  const int64_t batch = stage.batch();
  // The batch goes in slices that grow until they take a moment, with a look for Ctrl-C between.
  constexpr int64_t kFirstCycles = 50'000'000;
  constexpr auto kMoment = std::chrono::milliseconds(40);
  int64_t slice = stage.cycles() ? std::max(kFirstCycles / stage.cycles(), 2 * stage.cores) : 1;
  for (int64_t first = 0; first < batch;) {
    const auto some = [&](int64_t begin, int64_t end) {
      For(stage.in[Stage::M].type).stage(stage, first + begin, first + end);
    };
    const int64_t size = std::min(slice, batch - first);
    const auto start = std::chrono::steady_clock::now();
    if (!Unlocked([&] { Parallel(stage.cores, size, stage.cycles(), some); })) return nullptr;
    if ((first += size) == batch) break;
    if (PyErr_CheckSignals()) return nullptr;
    if (std::chrono::steady_clock::now() - start < kMoment) slice *= 2;
  }
  int64_t left = 0;
  for (int64_t b = 0; b < batch; ++b) left += stage.IsLeft(b);
  return PyLong_FromLongLong(left);
}

// dense(task, transposed, absolute, threads, output, second output or None, *inputs)
PyObject* RunDense(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  constexpr int kSettings = 4, kFirstInput = kSettings + Operation::kOutputs;
  if (count < kFirstInput || count > kFirstInput + Operation::kInputs)
    return PyErr_Format(PyExc_TypeError, "dense takes other arguments");
  long settings[kSettings];
  for (int i = 0; i < kSettings; ++i) settings[i] = PyLong_AsLong(arguments[i]);
  Operation operation;
  Borrowed borrowed;
  const char* fault = nullptr;
  for (int i = kSettings; i < count && !fault && !PyErr_Occurred(); ++i) {
    const bool output = i < kFirstInput;
    View& view = output ? operation.out[i - kSettings] : operation.in[i - kFirstInput];
    if (!borrowed.Take(arguments[i], view, {}, output)) fault = "an array is not aligned";
  }
  if (PyErr_Occurred()) return nullptr;
  const auto run = [&] {
    fault = operation.Run(settings[0], settings[1], settings[2], settings[3]);
  };
  if (!fault && !Unlocked(run)) return nullptr;
  return fault ? PyErr_Format(PyExc_ValueError, "%s", fault) : Py_NewRef(Py_None);
}

// sparse(out, task, transposed, absolute, threads, *inputs)
PyObject* RunSparse(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  if (count < 5 || count > 5 + SparseBatch::kInputs)
    return PyErr_Format(PyExc_TypeError, "sparse takes other arguments");
  const auto number = [&](int i) { return PyLong_AsLong(arguments[i]); };
  SparseBatch batch{{}, {}, number(1), number(4), number(2) > 0, number(3) > 0};
  Borrowed borrowed;
  bool taken = borrowed.Take(arguments[0], batch.out, {}, true);
  for (int i = 5; i < count; ++i)
    taken = taken && borrowed.Take(arguments[i], batch.in[i - 5], {}, false);
  if (PyErr_Occurred()) return nullptr;
  if (const char* fault = taken ? batch.Fault() : "an array is not aligned")
    return PyErr_Format(PyExc_ValueError, "%s", fault);
  if (!Unlocked([&] { For(batch.out.type).sparse(batch); })) return nullptr;
  Py_RETURN_NONE;
}

template <class F>
bool Find(PyObject* capsules, char prefix, const char* routine, F*& address) {
  char name[8];
  std::snprintf(name, sizeof name, "%c%s", prefix, routine);
  PyObject* capsule = PyDict_GetItemString(capsules, name);
  const char* signature = capsule ? PyCapsule_GetName(capsule) : nullptr;
  if (!signature || !std::strstr(signature, "int *")) return false;
  return (address = reinterpret_cast<F*>(PyCapsule_GetPointer(capsule, signature)));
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
    Py_RETURN_NONE;
  return PyErr_Format(PyExc_OSError, "SciPy has no LAPACK with 32-bit integers");
}

PyObject* LimitThreads(PyObject*, PyObject* count) {
  Cores::limit = std::max(PyLong_AsLong(count), 1L);
  return PyErr_Occurred() ? nullptr : Py_NewRef(Py_None);
}

PyObject* Handlers(PyObject*, PyObject*) {
  const auto wrap = [](void (*handler)()) {
    return PyCapsule_New(reinterpret_cast<void*>(handler), nullptr, nullptr);
  };
  return Py_BuildValue("{sNsNsNsN}", "stage", wrap(perpax_stage), "dense", wrap(perpax_dense),
                       "program", wrap(perpax_program), "sparse", wrap(perpax_sparse));
}

PyObject* InstructionSet(PyObject*, PyObject*) { return PyUnicode_FromString(Best().name); }

PyObject* Operations(PyObject*, PyObject*) { return PyUnicode_FromString(kOperationNames); }

PyMethodDef methods[] = {{"stage", reinterpret_cast<PyCFunction>(RunStage), METH_FASTCALL},
                         {"dense", reinterpret_cast<PyCFunction>(RunDense), METH_FASTCALL},
                         {"sparse", reinterpret_cast<PyCFunction>(RunSparse), METH_FASTCALL},
                         {"use_lapack", UseLapack, METH_O},
                         {"limit_threads", LimitThreads, METH_O},
                         {"handlers", Handlers, METH_NOARGS},
                         {"instruction_set", InstructionSet, METH_NOARGS},
                         {"operations", Operations, METH_NOARGS},
                         {}};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "_compiled", nullptr, -1, methods};

}  // namespace
}  // namespace perpax

PyMODINIT_FUNC PyInit__compiled() { return PyModule_Create(&perpax::module); }
