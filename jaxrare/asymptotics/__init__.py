"""Robustness as the event gets rarer: proofs and evidence. Private.

A folder named `robustness` would hide the public function of that name.
"""
