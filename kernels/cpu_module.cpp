// The extension module trgpu._backends._cpu_kernels: checks Python's buffers, then runs the driver.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <cstdint>
#include <cstring>
#include <new>

#include "cpu_driver.h"

namespace {

using namespace trgpu;

struct Operation {
  const char* name;
  int vectors, first_read, written, scalars, sums;
  BlockFunction (*for_float)(bool wide);
  BlockFunction (*for_double)(bool wide);
};

#define TRGPU_DESCRIBE(name, Op)                                                \
  {#name,     Op::kVectors,              Op::kFirstRead, Op::kWritten, Op::kScalars, \
   Op::kSums, block_function<Op, float>, block_function<Op, double>},
const Operation kOperations[] = {TRGPU_OPERATIONS(TRGPU_DESCRIBE)};
constexpr int kOperationCount = sizeof(kOperations) / sizeof(Operation);

// Holds the vectors' buffers for the length of a call.
class Buffers {
 public:
  ~Buffers() {
    for (int k = 0; k < held_; ++k) PyBuffer_Release(&views_[k]);
  }

  bool acquire(PyObject* vector, bool written) {
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (written ? PyBUF_WRITABLE : 0);
    if (PyObject_GetBuffer(vector, &views_[held_], flags) < 0) return false;
    const Py_buffer& view = views_[held_++];
    const bool real = !std::strcmp(view.format, "d") || !std::strcmp(view.format, "f");
    if (real && view.itemsize == views_[0].itemsize && view.len == views_[0].len) return true;
    PyErr_SetString(PyExc_ValueError, "vectors must share one length, and float32 or float64");
    return false;
  }

  const Py_buffer& operator[](int k) const { return views_[k]; }

 private:
  Py_buffer views_[kMaxVectors];
  int held_ = 0;
};

PyObject* tuple_of(const double* values, int count) {
  PyObject* tuple = PyTuple_New(count);
  for (int k = 0; tuple && k < count; ++k) {
    PyObject* value = PyFloat_FromDouble(values[k]);
    if (!value || PyTuple_SetItem(tuple, k, value) < 0) Py_CLEAR(tuple);
  }
  return tuple;
}

PyObject* run(PyObject*, PyObject* args) {
  int index, threads, wide = 1;
  PyObject *vectors, *scalars;
  if (!PyArg_ParseTuple(args, "iO!O!i|p", &index, &PyTuple_Type, &vectors, &PyTuple_Type, &scalars,
                        &threads, &wide))
    return nullptr;
  if (index < 0 || index >= kOperationCount)
    return PyErr_Format(PyExc_ValueError, "there is no operation %d", index);
  const Operation& operation = kOperations[index];
  if (PyTuple_Size(vectors) != operation.vectors || PyTuple_Size(scalars) != operation.scalars)
    return PyErr_Format(PyExc_ValueError, "%s takes %d vectors and %d scalars", operation.name,
                        operation.vectors, operation.scalars);

  Arguments arguments{};
  Buffers buffers;
  for (int k = 0; k < operation.vectors; ++k) {
    if (!buffers.acquire(PyTuple_GetItem(vectors, k), k < operation.written)) return nullptr;
    arguments.vectors[k] = buffers[k].buf;
  }
  for (int k = 0; k < operation.scalars; ++k) {
    arguments.scalars[k] = PyFloat_AsDouble(PyTuple_GetItem(scalars, k));
    if (PyErr_Occurred()) return nullptr;
  }
  arguments.size = buffers[0].len / buffers[0].itemsize;
  const BlockFunction function =
      buffers[0].itemsize == sizeof(float) ? operation.for_float(wide) : operation.for_double(wide);

  // A short pass costs less than handing the GIL over and queueing for it again.
  PyThreadState* released = arguments.size > 1024 ? PyEval_SaveThread() : nullptr;
  double sums[kMaxSums];
  bool out_of_memory = false;
  try {
    run_pass(function, arguments, operation.sums, threads, sums);
  } catch (const std::bad_alloc&) {
    out_of_memory = true;
  }
  if (released) PyEval_RestoreThread(released);
  return out_of_memory ? PyErr_NoMemory() : tuple_of(sums, operation.sums);
}

PyObject* signatures(PyObject*, PyObject*) {
  PyObject* list = PyList_New(kOperationCount);
  for (int k = 0; list && k < kOperationCount; ++k) {
    const Operation& op = kOperations[k];
    PyObject* row = Py_BuildValue("s(iiiii)", op.name, op.first_read, op.written - op.first_read,
                                  op.vectors - op.written, op.scalars, op.sums);
    if (!row || PyList_SetItem(list, k, row) < 0) Py_CLEAR(list);
  }
  return list;
}

PyObject* instruction_set(PyObject*, PyObject*) {
  return PyUnicode_FromString(has_avx2() ? "AVX2" : "baseline SIMD");
}

PyMethodDef kMethods[] = {
    {"run", run, METH_VARARGS, "run(index, vectors, scalars, threads, wide=True) -> sums"},
    {"signatures", signatures, METH_NOARGS, "Each operation's name and counts, in index order."},
    {"instruction_set", instruction_set, METH_NOARGS, "The instruction set in use."},
    {nullptr, nullptr, 0, nullptr}};

PyModuleDef kModule = {PyModuleDef_HEAD_INIT, "_cpu_kernels", "Fused CPU kernels.", 0, kMethods,
                       nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__cpu_kernels() { return PyModuleDef_Init(&kModule); }
