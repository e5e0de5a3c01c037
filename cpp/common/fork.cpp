// GNU OpenMP's threads do not survive a fork, and the child would wait for them for ever. So they
// are ended just before one. Parent and child then each start new ones when they need them.
#include <omp.h>
#include <pthread.h>

namespace hogbatch {
namespace {

void end_threads() {
  omp_pause_resource_all(omp_pause_soft);
}

[[maybe_unused]] const int registered = pthread_atfork(end_threads, nullptr, nullptr);

}  // namespace
}  // namespace hogbatch
