// The extension module trgpu._backends._cpu_kernels: checks Python's buffers, then runs the driver.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <cctype>
#include <cstdint>
#include <cstring>
#include <new>

#include "cpu_driver.h"

namespace {

using namespace trgpu;

struct Operation {
  const char* name;
  int vectors, first_read, written, first_narrow, scalars, sums;
  BlockFunction (*for_float)(bool wide);
  BlockFunction (*for_double)(bool wide);
};

#define TRGPU_DESCRIBE(name, Op)                                                    \
  {#name, Op::kVectors, Op::kFirstRead, Op::kWritten, Op::kFirstNarrow, Op::kScalars, \
   Op::kSums, block_function<Op, float>, block_function<InDouble<Op>::Type, double>},
const Operation kOperations[] = {TRGPU_OPERATIONS(TRGPU_DESCRIBE)};
constexpr int kOperationCount = sizeof(kOperations) / sizeof(Operation);

struct RowOperation {
  const char *name, *arrays;
  BlockFunction (*for_float)();
  BlockFunction (*for_double)();
};

#define TRGPU_DESCRIBE_ROWS(name, Op) \
  {#name, Op::kArrays, row_function<Op, float>, row_function<Op, double>},
const RowOperation kRowOperations[] = {
    TRGPU_MATRIX_OPERATIONS(TRGPU_DESCRIBE_ROWS) TRGPU_MULTIGRID_OPERATIONS(TRGPU_DESCRIBE_ROWS)
        TRGPU_BAND_OPERATIONS(TRGPU_DESCRIBE_ROWS)};
constexpr int kRowOperationCount = sizeof(kRowOperations) / sizeof(RowOperation);

// Holds the vectors' buffers for the length of a call.
class Buffers {
 public:
  ~Buffers() {
    for (int k = 0; k < held_; ++k) PyBuffer_Release(&views_[k]);
  }

  // Null, with an exception set, if there is no contiguous buffer.
  const Py_buffer* acquire(PyObject* array, bool written) {
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (written ? PyBUF_WRITABLE : 0);
    return PyObject_GetBuffer(array, &views_[held_], flags) < 0 ? nullptr : &views_[held_++];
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

// Matches a buffer's type to a code of rows.h. Some systems call a 32-bit integer a long.
bool has_type(const Py_buffer& view, char letter) {
  const char found = view.format[0] == 'l' && view.itemsize == 4 ? 'i' : view.format[0];
  return found == letter && !view.format[1];
}

bool take_scalars(PyObject* scalars, Arguments& arguments) {
  for (int k = 0; k < PyTuple_Size(scalars); ++k)
    arguments.scalars[k] = PyFloat_AsDouble(PyTuple_GetItem(scalars, k));
  return !PyErr_Occurred();
}

PyObject* run_released(BlockFunction function, const Arguments& arguments, int sum_count,
                       int threads) {
  // A short pass costs less than handing the GIL over and queueing for it again.
  PyThreadState* released = arguments.size > 1024 ? PyEval_SaveThread() : nullptr;
  double sums[kMaxSums];
  bool out_of_memory = false;
  try {
    run_pass(function, arguments, sum_count, threads, sums);
  } catch (const std::bad_alloc&) {
    out_of_memory = true;
  }
  if (released) PyEval_RestoreThread(released);
  return out_of_memory ? PyErr_NoMemory() : tuple_of(sums, sum_count);
}

PyObject* run_pass(int index, PyObject* vectors, PyObject* scalars, int threads, bool wide) {
  if (index < 0 || index >= kOperationCount)
    return PyErr_Format(PyExc_ValueError, "there is no operation %d", index);
  const Operation& operation = kOperations[index];
  if (PyTuple_Size(vectors) != operation.vectors ||
      (scalars ? PyTuple_Size(scalars) : 0) != operation.scalars)
    return PyErr_Format(PyExc_ValueError, "%s takes %d vectors and %d scalars", operation.name,
                        operation.vectors, operation.scalars);

  Arguments arguments{};
  Buffers buffers;
  for (int k = 0; k < operation.vectors; ++k) {
    const Py_buffer* view = buffers.acquire(PyTuple_GetItem(vectors, k), k < operation.written);
    if (!view) return nullptr;
    const bool is_narrow = k >= operation.first_narrow || buffers[0].itemsize == sizeof(float);
    const char letter = is_narrow ? 'f' : 'd';
    const bool is_as_long = view->len * buffers[0].itemsize == buffers[0].len * view->itemsize;
    if (!has_type(*view, letter) || !is_as_long)
      return PyErr_Format(PyExc_ValueError, "vectors must share one length, and float32 or float64");
    arguments.vectors[k] = view->buf;
  }
  if (scalars && !take_scalars(scalars, arguments)) return nullptr;
  arguments.size = buffers[0].len / buffers[0].itemsize;
  const BlockFunction function =
      buffers[0].itemsize == sizeof(float) ? operation.for_float(wide) : operation.for_double(wide);
  return run_released(function, arguments, operation.sums, threads);
}

PyObject* run(PyObject*, PyObject* args) {
  int index, threads, wide = 1;
  PyObject *vectors, *scalars;
  if (!PyArg_ParseTuple(args, "iO!O!i|p", &index, &PyTuple_Type, &vectors, &PyTuple_Type, &scalars,
                        &threads, &wide))
    return nullptr;
  return run_pass(index, vectors, scalars, threads, wide);
}

// On one thread. With ``indices`` bound, this is a back end's ``run``, with no Python in between.
PyObject* run_named(PyObject*, PyObject* args) {
  PyObject *indices, *name, *vectors, *scalars = nullptr;
  if (!PyArg_ParseTuple(args, "O!UO!|O!", &PyDict_Type, &indices, &name, &PyTuple_Type, &vectors,
                        &PyTuple_Type, &scalars))
    return nullptr;
  PyObject* index = PyDict_GetItem(indices, name);
  if (!index) return PyErr_Format(PyExc_ValueError, "there is no operation %U", name);
  return run_pass(int(PyLong_AsLong(index)), vectors, scalars, 1, true);
}

// Lengths and indices are the caller's to get right: only the types can be checked.
PyObject* run_rows(PyObject*, PyObject* args) {
  int index, rows, is_double, threads;
  PyObject *arrays, *scalars;
  if (!PyArg_ParseTuple(args, "iiO!O!pi", &index, &rows, &PyTuple_Type, &arrays, &PyTuple_Type,
                        &scalars, &is_double, &threads))
    return nullptr;
  if (index < 0 || index >= kRowOperationCount)
    return PyErr_Format(PyExc_ValueError, "there is no row operation %d", index);
  const RowOperation& operation = kRowOperations[index];
  const int count = int(std::strlen(operation.arrays));
  if (PyTuple_Size(arrays) != count || PyTuple_Size(scalars) > kMaxScalars)
    return PyErr_Format(PyExc_ValueError, "%s takes %d arrays", operation.name, count);

  Arguments arguments{};
  Buffers buffers;
  for (int k = 0; k < count; ++k) {
    const char given = operation.arrays[k], letter = char(std::tolower(given));
    const Py_buffer* view = buffers.acquire(PyTuple_GetItem(arrays, k), given != letter);
    if (!view) return nullptr;
    if (!has_type(*view, letter != 't' ? letter : is_double ? 'd' : 'f'))
      return PyErr_Format(PyExc_ValueError, "%s takes arrays of types %s", operation.name,
                          operation.arrays);
    arguments.vectors[k] = view->buf;
  }
  if (!take_scalars(scalars, arguments)) return nullptr;
  arguments.size = rows;
  const BlockFunction function = is_double ? operation.for_double() : operation.for_float();
  return run_released(function, arguments, 0, threads);
}

PyObject* row_signatures(PyObject*, PyObject*) {
  PyObject* list = PyList_New(kRowOperationCount);
  for (int k = 0; list && k < kRowOperationCount; ++k) {
    PyObject* row = Py_BuildValue("ss", kRowOperations[k].name, kRowOperations[k].arrays);
    if (!row || PyList_SetItem(list, k, row) < 0) Py_CLEAR(list);
  }
  return list;
}

PyObject* signatures(PyObject*, PyObject*) {
  PyObject* list = PyList_New(kOperationCount);
  for (int k = 0; list && k < kOperationCount; ++k) {
    const Operation& op = kOperations[k];
    PyObject* row = Py_BuildValue("s(iiiiii)", op.name, op.first_read, op.written - op.first_read,
                                  op.first_narrow - op.written, op.scalars, op.sums,
                                  op.vectors - op.first_narrow);
    if (!row || PyList_SetItem(list, k, row) < 0) Py_CLEAR(list);
  }
  return list;
}

PyObject* instruction_set(PyObject*, PyObject*) {
  return PyUnicode_FromString(has_avx2() ? "AVX2" : "baseline SIMD");
}

PyMethodDef kMethods[] = {
    {"run", run, METH_VARARGS, "run(index, vectors, scalars, threads, wide=True) -> sums"},
    {"run_named", run_named, METH_VARARGS, "run_named(indices, name, vectors, scalars=()) -> sums"},
    {"signatures", signatures, METH_NOARGS, "Each operation's name and counts, in index order."},
    {"run_rows", run_rows, METH_VARARGS, "run_rows(index, rows, arrays, scalars, double, threads)"},
    {"row_signatures", row_signatures, METH_NOARGS, "Each row operation's name and array types."},
    {"instruction_set", instruction_set, METH_NOARGS, "The instruction set in use."},
    {nullptr, nullptr, 0, nullptr}};

PyModuleDef kModule = {PyModuleDef_HEAD_INIT, "_cpu_kernels", "Fused CPU kernels.", 0, kMethods,
                       nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__cpu_kernels() { return PyModuleDef_Init(&kModule); }
