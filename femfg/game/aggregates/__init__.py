"""All that is not local: each aggregate is a linear map of a dual vector that the crowd makes."""
