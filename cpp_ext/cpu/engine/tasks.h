// One step's work, cut into tasks that the workers take in order.
//
// A task waits only for those that make the rows it reads, and a worker that would wait helps with
// the earliest unfinished task instead. Each block of a task is claimed by one worker, so no two
// write the same bytes. The counters that hand out and finish blocks order the writes and reads.
#pragma once
#include <atomic>
#include <deque>
#include <thread>

#include "plan.h"

namespace swath {

// A layer's items in the current step, and how many rows of its output one row of them makes.
struct Grid {
  Grid(const Layer& layer, const Image& image) {
    const Ring& output = image.rings[layer.spec.output];
    if (layer.tile_rows > 1) {
      side = layer.tile_rows, across = ceil_div(output.width, layer.tile_columns);
      items = image.stacked * ceil_div(output.rows / image.stacked, side) * across;
      return;
    }
    side = layer.spec.kind == kGate ? image.rings[layer.spec.inputs[1]].spec.stride / output.spec.stride
                                    : layer.spec.shuffle;
    across = output.width / side, items = output.rows / side * across;
  }

  int side, across, items;
};

// Where part `index` of `parts` near-equal ones begins.
inline int share(int items, int index, int parts, int grain) {
  return int(std::min<int64_t>(items, int64_t(ceil_div(items, grain)) * index / parts * grain));
}

inline int block_count(const Layer& layer, const Work& work) { return ceil_div(work.end - work.begin, layer.block); }

inline Work block_of(const Layer& layer, Work work, int block) {
  const int begin = work.begin, items = work.end - begin, blocks = block_count(layer, work);
  work.begin = begin + share(items, block, blocks, layer.grain);
  work.end = begin + share(items, block + 1, blocks, layer.grain);
  work.next_end = begin + share(items, block + 2, blocks, layer.grain);
  return work;
}

class Tasks {
 public:
  Tasks(const std::vector<Layer>& layers, int workers) : layers_(layers), workers_(workers) {}

  // Layer i makes ring i. Unless the image comes in strips, each layer waits for its inputs whole.
  void plan(const Image& image, bool strips) {
    tasks_.clear(), ends_.clear(), next_ = 0;
    for (const Layer& layer : layers_) {
      add(layer, image, strips);
      ends_.push_back(int(tasks_.size()));
    }
  }

  // Calls run(layer, block) until every task is done.
  template <class Run>
  void work(Run run) {
    const int count = int(tasks_.size());
    for (int finished = 0; finished < count;) {
      int index = next_;
      Task& earliest = tasks_[finished];
      if (earliest.done == earliest.blocks) {
        ++finished;
      } else if (index < count && tasks_[index].after <= finished) {
        if (next_.compare_exchange_strong(index, index + 1)) run_blocks(tasks_[index], run);
      } else if (earliest.claimed < earliest.blocks) {
        run_blocks(earliest, run);
      } else {
        std::this_thread::yield();
      }
    }
  }

 private:
  // Vector operations in a task: enough to hide the cost of taking it.
  static constexpr int kTaskWork = 1 << 15;

  struct alignas(64) Task {
    Task(const Layer& layer, Work work, int64_t row, int after)
        : layer(layer.spec.output), work(work), blocks(block_count(layer, work)), row(row), after(after) {}

    int layer;
    Work work;
    int blocks;
    int64_t row;                           // the first that it writes to
    int after;                             // tasks that must be done before it starts
    std::atomic<int> claimed{0}, done{0};  // blocks
  };

  static int blocks_in_a_task(const Layer& layer) {
    const SwathLayer& spec = layer.spec;
    if (layer.tile_rows > 1 || spec.kind == kGate || spec.kind == kCellSum) return 1;
    const int64_t each = std::max(layer.depth / 4, spec.height * spec.width) + 8;
    return int(std::max<int64_t>(kTaskWork / (each * layer.panels * layer.block), 1));
  }

  // A deep layer has few pixels and many weights, so there the workers share out the weights.
  void add(const Layer& layer, const Image& image, bool strips) {
    const SwathLayer& spec = layer.spec;
    const Grid grid(layer, image);
    const int64_t top = image.rings[spec.output].first;
    const int blocks = ceil_div(grid.items, layer.block * blocks_in_a_task(layer));
    const bool sliceable = layer.depth && spec.groups == 1 && spec.sink == kRing && spec.form != kDepthwise;
    const int slices = sliceable && blocks < 2 * workers_ ? std::clamp(layer.panels / kLargestBundle, 1, workers_) : 1;
    const int parts = slices == workers_ ? blocks : round_up(blocks, ceil_div(workers_, slices));
    // Long tasks first, which read their rows in order, and short ones last, which end together.
    for (int part = 0, next; part < parts; part = next) {
      next = part + std::max((parts - part) / (4 * workers_), 1);
      const int begin = share(grid.items, part, parts, layer.grain), end = share(grid.items, next, parts, layer.grain);
      if (begin == end) continue;
      const int after =
          last_needed(layer, image, strips ? top + ceil_div(end, grid.across) * grid.side : kEndless, grid.side);
      for (int slice = 0; slice < slices; ++slice) {
        const Work work = {begin, end, share(layer.panels, slice, slices, kLargestBundle),
                           share(layer.panels, slice + 1, slices, kLargestBundle)};
        tasks_.emplace_back(layer, work, top + begin / grid.across * grid.side, after);
      }
    }
  }

  // The tasks needed for a layer's rows above `bottom`. Had the strip been so much shorter that those
  // were its last, each input would have been as much shorter.
  int last_needed(const Layer& layer, const Image& image, int64_t bottom, int side) const {
    auto end_of = [&](const SwathTensor& tensor) {
      return (image.position + image.lines) / tensor.stride - tensor.delay;
    };
    const SwathTensor& output = image.rings[layer.spec.output].spec;
    const int64_t spare = std::max<int64_t>(end_of(output) - bottom, 0) * output.stride;
    int after = 0;
    for (int i = 0; i < layer.spec.input_count; ++i) {
      const int index = layer.spec.inputs[i];
      const SwathTensor& input = image.rings[index].spec;
      const int step = std::max(input.stride, output.stride * (layer.tile_rows > 1 ? 1 : side));
      const int64_t needed = spare ? end_of(input) - spare / step * step / input.stride : kEndless;
      int count = ends_[index];
      while (count && tasks_[count - 1].layer == index && tasks_[count - 1].row >= needed) --count;
      after = std::max(after, count);
    }
    return after;
  }

  template <class Run>
  void run_blocks(Task& task, Run run) {
    const Layer& layer = layers_[task.layer];
    for (int block; (block = task.claimed++) < task.blocks; ++task.done) run(layer, block_of(layer, task.work, block));
  }

  const std::vector<Layer>& layers_;
  int workers_;
  std::deque<Task> tasks_;
  std::vector<int> ends_;  // of each layer's tasks
  std::atomic<int> next_{0};
};

}  // namespace swath
