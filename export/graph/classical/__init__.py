"""The operators of scikit-learn, LightGBM and XGBoost, which ONNX keeps in `ai.onnx.ml`."""
