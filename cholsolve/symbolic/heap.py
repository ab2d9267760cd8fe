"""A binary heap of items, for compiled code. The item with the least key is first, and of equal ones the lowest."""

from cholsolve.records import Ints
from cholsolve.runtime.jit import inlined


@inlined
def _precedes(first: int, second: int, key: Ints) -> bool:
    return first < second if key[first] == key[second] else key[first] < key[second]


@inlined
def sift_down(heap: Ints, place: int, key: Ints) -> None:
    while 2 * place + 1 < len(heap):
        child = 2 * place + 1
        if child + 1 < len(heap) and _precedes(heap[child + 1], heap[child], key):
            child += 1
        if _precedes(heap[place], heap[child], key):
            break
        heap[place], heap[child], place = heap[child], heap[place], child


@inlined
def heapify(items: Ints, key: Ints) -> None:
    for place in range(len(items) // 2 - 1, -1, -1):
        sift_down(items, place, key)


@inlined
def sort_by(items: Ints, key: Ints) -> None:
    heapify(items, key)
    for end in range(len(items) - 1, 0, -1):
        items[0], items[end] = items[end], items[0]
        sift_down(items[:end], 0, key)
    for low in range(len(items) // 2):
        items[low], items[-1 - low] = items[-1 - low], items[low]
