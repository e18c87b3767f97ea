"""Export is checked against PyTorch, so only a direct test can see a fault that both share."""

import pytest
import torch
from detector_data import small_design, untrained


@pytest.mark.parametrize("head", ["plain", "scoring", "cascade"])
def test_each_object_gets_the_mask_of_its_own_class(head):
    network = untrained(small_design(head=head)).network
    logits, labels = torch.randn(3, 2, 28, 28), torch.tensor([1, 0, 1])
    masks, _ = network.head.finish_masks(torch.randn(3, 16, 14, 14), labels, [logits])
    expected = torch.stack([logits[0, 1], logits[1, 0], logits[2, 1]]).sigmoid()
    torch.testing.assert_close(masks, expected)
